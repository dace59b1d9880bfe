"""Inputs that invite a false claim, and a search for more."""

import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import hybrid2fmu as h
from hybrid2fmu.certificate.check import prove
from hybrid2fmu.proof.chain import conclude
from tests.samples import ROOT, error_norm, random_model, random_scenario, worst_mode_error


@pytest.fixture
def case(tmp_path):
    return lambda name: shutil.copytree(ROOT / "tests" / "cases" / "proof" / name, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("reset-doubles-a-small-state", "violates the jump inequality of a --kick--> a, by a share of 3"),
        ("rounded-reduced-file", "is below the proved one, 0.03"),
        ("stiff-model-kept-whole", "left it unstable"),
    ],
)
def test_check_fails(cli, case, name, reason):
    case(name)
    assert reason in cli("check model.json reduced.json certificate.npz", status=1).stderr


def test_given_gramians_do_not_hide_a_reset_that_doubles(case):
    folder = case("reset-doubles-a-small-state")
    certificate = h.load_certificate(folder / "certificate.npz")
    with pytest.raises(h.CertificationError, match="jump inequality"):
        h.reduce(h.load(folder / "model.json"), 1, gramians={"a": (certificate.P[1], certificate.Q[1])})


def test_an_fmu_does_not_call_an_edited_claim_proven(cli, case):
    folder = case("edited-claim")
    cli("export reduced.json -o r.fmu")
    with zipfile.ZipFile(folder / "r.fmu") as archive:
        for member in ("modelDescription.xml", "documentation/index.html"):
            assert b"UNCERTIFIED" in archive.read(member)
            assert b"proven" not in archive.read(member).lower()


def test_verify_does_not_pass_when_it_judged_nothing(cli, case):
    folder = case("nothing-was-judged")
    cli("export model.json -o a.fmu")
    cli("export wrong.json -o b.fmu")
    (folder / "still.csv").write_text("time,u1\n0,0\n9,0\n")
    for scenario in ("s.csv", "still.csv"):
        told = cli(f"verify a.fmu b.fmu --bound 0.1 --dwell-time 8 --scenario {scenario} --no-report", status=1)
        assert "Nothing was judged" in told.stdout


def test_an_ill_conditioned_mass_matrix_is_reduced(case):
    """The model is symmetric, so the error is largest at rest, where it does not depend on E."""
    model = h.load(case("ill-conditioned-E") / "model.json")
    reduction = h.reduce(model, 2)
    full, kept = (m.C @ np.linalg.solve(m.A, m.B) for m in (model.modes["a"], reduction.model.modes["a"]))
    assert abs(full - kept).item() <= reduction.error_bound < 1.01 * abs(full - kept).item()
    assert h.check(model, reduction.model, reduction.certificate).certified


@pytest.mark.parametrize("pole", [1e-5, 2e-5, 1e-6, 1e-7, 1e-9])
def test_a_slow_pole_is_no_solver_failure(pole):
    reduction = h.reduce(h.HybridModel("m", {"a": h.Mode(-np.diag([pole, 1, 10]), np.ones(3), np.ones(3))}), 2)
    assert (reduction.orders, reduction.error_bound) == ({"a": 2}, pytest.approx(0.0647, rel=2e-3))


def test_round_off_is_not_called_a_proof_of_instability(cli, case):
    case("stable-companion-proved-unstable")
    assert cli("reduce m.json --order 4 -o out.json --certificate c.npz --json")["certified"]
    assert cli("check m.json out.json c.npz --json")["passed"]


def test_a_repeated_unstable_pole_is_still_proved_unstable():
    with pytest.raises(h.CertificationError, match="Proved unstable"):
        h.reduce(h.HybridModel("m", {"a": h.Mode([[2, 1], [-1, 0]], [0, 1], [1, 0])}), 1)


@pytest.mark.parametrize("seed", [1, 2, 4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 3, 5))])
def test_whatever_is_accepted_after_a_perturbation_is_true(seed):
    """The record claims nothing, so the bound that comes back is the checker's own."""
    random = np.random.default_rng(seed)
    model = random_model(seed, sizes=(3, 5), modes=1 + seed % 3, decades=seed % 2 * 3)
    reduction = h.reduce(model, 2, solver="iteration", refine=None if seed % 2 else False, match_dc=seed > 3)
    scenario, accepted = random_scenario(model, seed, 25), 0

    def shaken(matrix, size):
        return matrix * (1 + size * random.normal(size=matrix.shape))

    def all_shaken(matrices, size):
        return {key: (lambda X: (X + X.T) / 2)(shaken(X, size)) * (1 + 30 * size) for key, X in matrices.items()}

    for size in 10.0 ** -np.arange(0.5, 9):
        small, certificate = reduction.model, reduction.certificate
        modes = {
            name: m.replace(**{key: shaken(getattr(m, key), size) for key in "ABCD"}) for name, m in small.modes.items()
        }
        small = small.replace(
            modes=modes, transitions=[replace(t, reset=shaken(t.reset, size)) for t in small.transitions]
        )
        after = [replace(step, S=all_shaken(step.S, size)) for step in certificate.after]
        V = {key: shaken(V, size) for key, V in certificate.V.items()}
        try:
            links, goal = prove(model, small, replace(certificate, after=after, V=V, W={}), seed > 3)
            claim = conclude(links, goal, 100)
        except h.CheckError:
            continue
        accepted += 1
        assert worst_mode_error(model, small) <= claim.bound
        assert error_norm(model, small, scenario) <= claim.bound * scenario.input_norm
    assert accepted >= 3
