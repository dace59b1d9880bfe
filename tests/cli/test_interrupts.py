"""Ctrl-C ends a command, and leaves the old files or the new ones, whole and together."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from tests.samples import MODELS, chain

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends a signal")
REDUCE = "reduce -o r.toml --certificate c.npz --no-refine --order"


@pytest.fixture(autouse=True)
def _usual_handler():
    """A job in the background of a shell starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_after_any_move_of_a_file_leaves_a_pair_that_checks(cli, tmp_path, monkeypatch, number):
    oven, replace, left = MODELS / "oven.toml", Path.replace, [-1]

    def move(path, target):
        replace(path, target)
        left[0] -= 1
        if not left[0]:
            signal.raise_signal(number)

    monkeypatch.setattr(Path, "replace", move)
    cli(f"{REDUCE} 3", oven)
    old, moves = contents(tmp_path), -1 - left[0]
    for count in range(1, moves + 1):
        for name, content in old.items():
            (tmp_path / name).write_bytes(content)
        left[0] = count
        cli(f"{REDUCE} 4", oven, status=130)
        assert contents(tmp_path).keys() == old.keys()
        cli("check r.toml c.npz", oven)


def test_a_model_and_the_matrices_beside_it_change_together(tmp_path, monkeypatch):
    small, large = (h.HybridModel("m", {"a": h.Mode(chain(n), np.ones(n), np.ones(n))}) for n in (20, 30))
    h.save(small, tmp_path / "m.toml")
    replace = Path.replace

    def move(path, target):
        replace(path, target)
        if target.parent == tmp_path:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", move)
    with pytest.raises(KeyboardInterrupt):
        h.save(large, tmp_path / "m.toml")
    assert h.load(tmp_path / "m.toml").digest == large.digest


def test_ctrl_c_within_a_file_keeps_the_old_ones(cli, tmp_path, monkeypatch):
    def half(_, path):
        path.write_bytes(b"PK")
        signal.raise_signal(signal.SIGINT)

    cli(f"{REDUCE} 3", MODELS / "oven.toml")
    old = contents(tmp_path)
    monkeypatch.setattr(h, "save_certificate", half)
    cli(f"{REDUCE} 4", MODELS / "oven.toml", status=130)
    assert contents(tmp_path) == old


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0, 100])
def test_ctrl_c_ends_the_reduction_of_a_large_model(tmp_path, drift):
    A, flow = sparse.kronsum(chain(120), chain(120)), sparse.eye_array(14_400, k=1) * (120.0 * drift)
    B = np.random.default_rng(0).normal(size=(14_400, 4))
    modes = {"a": h.Mode(A, B, B.T), "b": h.Mode(2 * A + flow - flow.T, B, B.T)}
    h.save(h.HybridModel("m", modes), tmp_path / "m.toml")
    before, command = contents(tmp_path), [sys.executable, "-m", "hybrid2fmu", *REDUCE.split(), "40", "m.toml"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline()
            process.send_signal(signal.SIGINT)
            told = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, told.splitlines()[-1]) == (130, "Interrupted. No file was left half written.")
    assert contents(tmp_path) == before
