"""A step of our C FMU from a C host, beside qfmu's FMU, a bare matrix-vector product, and the full rail.

qfmu pins an old NumPy, so install it in an environment of its own and set QFMU to its command.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import fmpy
from measuring import data, dense_mode, row

import hybrid2fmu as h


def nanoseconds(host: Path, path: Path | None, steps: int) -> float:
    words = []
    if path is not None:
        description = fmpy.read_model_description(path, validate=False)
        (library,) = Path(fmpy.extract(path, host.parent / path.stem)).glob("binaries/*/*.so")
        first = next(v.valueReference for v in description.modelVariables if v.causality == "input")
        words = [str(library), description.guid, str(first)]
    return min(float(subprocess.check_output([host, *words, str(steps)])) for _ in range(3 if steps > 1000 else 1))


def guards(host: Path, scratch: Path) -> None:
    """The cost of watching a guard that stays false."""
    for size in (10, 30, 80):
        modes = {"a": dense_mode(size), "b": dense_mode(size, 1)}
        models = [h.HybridModel("m", modes, [h.Transition("a", "go", "b", when=when)]) for when in (None, "y1 >= 1000")]
        plain, guarded = (
            nanoseconds(host, h.export(model, scratch / f"guard{size}_{k}.fmu", backend="c"), 100_000)
            for k, model in enumerate(models)
        )
        row(f"{size}, one guard", guarded, "the same with none", plain, guarded / plain)


def main(scratch: Path) -> None:
    host, headers = scratch / "host", Path(fmpy.__file__).parent / "c-code"
    flags = ["-O3", "-march=native", "-ffp-contract=fast", f"-I{headers}"]
    subprocess.run(["cc", *flags, Path(__file__).with_name("step_host.c"), "-o", host, "-ldl"], check=True)
    qfmu = os.environ.get("QFMU") or shutil.which("qfmu")
    row("Order", "Step, ns", "Peer", "Peer's step, ns", "Ours over the peer's")
    for size in (10, 30, 80):
        mode = dense_mode(size)
        model = h.HybridModel("m", {"a": mode, "b": dense_mode(size, 1)})
        ours = nanoseconds(host, h.export(model, scratch / f"ours{size}.fmu", backend="c"), 100_000)
        if size == 80:
            name, peer = "bare product", nanoseconds(host, None, 100_000)
        elif qfmu:
            matrices = [word for key in "ABCD" for word in (f"-{key}", json.dumps(getattr(mode, key).tolist()))]
            subprocess.run([qfmu, "ss", *matrices, "-o", scratch / f"q{size}.fmu"], check=True, capture_output=True)
            name, peer = "qfmu", nanoseconds(host, scratch / f"q{size}.fmu", 100_000)
        else:
            print("Skipped: qfmu is not installed.")
            continue
        row(size, ours, name, peer, ours / peer)
    guards(host, scratch)
    rail = h.load(data() / "models" / "rail1357.toml")
    small = nanoseconds(host, h.export(h.reduce(rail, 80).model, scratch / "small.fmu", backend="c"), 100_000)
    full = nanoseconds(host, h.export(rail, scratch / "full.fmu", backend="c"), 300)
    print(f"rail1357 at order 80: {small:.0f} ns a step; its original: {full:.0f} ns; {full / small:.0f} times faster")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
