"""Run OpenModelica in the current folder. No library is loaded, so it has nothing to download."""

import subprocess
from pathlib import Path

import numpy as np

CONNECTORS = "".join(
    f"connector {kind}{side.title()} = {side} {kind};"
    for kind in ("Real", "Integer", "Boolean")
    for side in ("input", "output")
)


def run_script(text):
    Path("run.mos").write_text(f"{text}\ngetErrorString();\n")
    return subprocess.run(["omc", "run.mos"], capture_output=True, text=True, check=True).stdout


def results(name, told=""):
    """The columns of a model's CSV result, by name."""
    file = Path(f"{name}_res.csv")
    assert file.is_file() and "failed" not in told.lower(), told
    header = [label.strip('"') for label in file.read_text().partition("\n")[0].split('","')]
    return dict(zip(header, np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2).T, strict=True))


def simulate(body, stop, *files, name="Run", before=""):
    """``body`` is that of a model, which uses the classes in ``files``."""
    Path("Run.mo").write_text(f"model Run\n{body}\nend Run;\n")
    loads = "".join(f'loadFile("{file}", uses = false);\n' for file in (*files, "Run.mo"))
    call = f'simulate({name}, stopTime = {stop}, tolerance = 1e-8, outputFormat = "csv", cflags = "-O0");'
    return results(name, run_script(before + loads + call))


def simulate_imported(body, stop, fmu, identifier):
    """Through ``importFMU`` and the wrapper in the FMU. The import needs only the library's connectors."""
    library = (
        f"package Modelica package Blocks package Interfaces {CONNECTORS} end Interfaces; end Blocks; end Modelica;"
    )
    before = f'setCommandLineOptions("--allowNonStandardModelica=reinitInAlgorithms");\nloadString("{library}");\n'
    files = f"{identifier}_me_FMU.mo", f"documentation/{identifier}_OpenModelica.mo"
    return simulate(body, stop, *files, before=f'{before}importFMU("{fmu}");\n')


def at(found, name, times):
    return np.interp(times, found["time"], found[name])
