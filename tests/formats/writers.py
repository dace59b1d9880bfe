"""Write any matrices the way other tools do. Each writer returns the paths of its files."""

import json

import h5py
import matio
import numpy as np
from matio.utils.matclass import MatlabOpaque
from scipy import sparse
from scipy.io import mmwrite, savemat

from tests.formats.files import cell


def rows(matrix, between=" ", after="\n"):
    return after.join(between.join(f"{value:.17e}" for value in row) for row in matrix)


def text_file(path, text):
    path.write_text(text, encoding="utf-8")
    return [path]


def ss_data(model, Ts=0.0, delay=0.0):
    outputs, inputs = model["D"].shape
    delays = {"Input": np.full((inputs, 1), delay), "Output": np.zeros((outputs, 1)), "Internal": np.zeros((0, 1))}
    properties = {key.lower(): model.get(key, np.zeros((0, 0))) for key in "ABCDE"}
    return MatlabOpaque(properties | {"Ts": np.array([[Ts]]), "Delay": delays}, "ltipack.ssdata")


def ss(model, Ts=0.0, delay=0.0, **properties):
    return MatlabOpaque({"Data_": ss_data(model, Ts, delay), "TimeUnit_": np.zeros((0, 0))} | properties, "ss")


def objects(path, variables, version="v7"):
    matio.save_to_mat(str(path), variables, version=version)
    return [path]


def lin(path, model):
    (outputs, inputs), states = model["D"].shape, len(model["A"])
    text = "\nLinearized model: Predictions were generated\n\nSimulation information:\n"
    text += "   Azimuth:   0.2500 rad\n   Wind Speed:   9.0000 m/s\n   Number of discrete states:  0\n"
    counts = {"continuous states": states, "inputs": inputs, "outputs": outputs}
    text += "".join(f"   Number of {what}:   {count}\n" for what, count in counts.items())
    for what, count in counts.items():
        text += f"\nOrder of {what}:\n   Row Operating Point Rotating Frame? Description\n   --- ---\n"
        text += "".join(f"   {k}   {k}.500E+00   F   0   ED {what[0]}{k}, (m/s)\n" for k in range(1, count + 1))
    text += "\nLinearized state matrices:\n\n"
    text += "".join(f"{key}: {len(m)} x {m.shape[1]}\n{rows(m)}\n" for key, m in model.items())
    return text_file(path, text)


def octave_text(path, variables):
    text = "# Created by Octave 8.4.0, Mon Jan 01 10:00:00 2024 UTC <a@b>\n"
    for name, m in variables.items():
        text += f"# name: {name}\n# type: "
        if m.size == 1:
            text += f"scalar\n{rows(m)}\n\n\n"
        else:
            text += f"matrix\n# rows: {len(m)}\n# columns: {m.shape[1]}\n{rows(m)}\n\n\n"
    return text_file(path, text)


def hdf5(path, variables, tool=""):
    with h5py.File(path, "w", userblock_size=512 if tool == "matlab" else None) as file:
        for name, matrix in variables.items():
            if tool == "octave":
                file[f"{name}/type"], file[f"{name}/value"] = np.bytes_("matrix"), matrix.T
                file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
            elif tool == "matlab":
                file.create_dataset(name, data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")
            else:
                file[name] = matrix
    return [path]


def openmodelica(path, model):
    sizes = {"n": len(model["A"]), "m": model["B"].shape[1], "p": len(model["C"])}
    if path.suffix == ".mo":
        lines = [f"parameter Real {k}[{len(m)}, {m.shape[1]}] = [{rows(m, ', ', ';')}];" for k, m in model.items()]
        return text_file(path, "\n".join(["model linearized_model", *lines, "end linearized_model;"]))
    head, statement, tail = {
        ".py": ("def linearized_model():", "    {} = {} # it's A = [9]", "    return (n, m, p, A, B, C, D)"),
        ".jl": ("function linearized_model()", "  local {} = {}", "  Ts = 0.5; #stop time\nend"),
        ".m": ("function [A, B, C, D] = linearized_model()", "  {} =\t{}; % [", "  Ts = 0.5; % stop time\nend"),
    }[path.suffix]
    between = " " if path.suffix == ".jl" else ", "
    bodies = {
        key: str(m.tolist()).replace("], ", "],\n\t") if path.suffix == ".py" else "[" + rows(m, between, ";\n\t") + "]"
        for key, m in model.items()
    }
    return text_file(path, "\n".join([head, *(statement.format(*item) for item in (sizes | bodies).items()), tail]))


def one_each(folder, model, suffix, write):
    paths = [folder / f"{key}{suffix}" for key in model]
    for path, matrix in zip(paths, model.values(), strict=True):
        write(path, matrix)
    return paths


def saved(path, write, *arguments, **options):
    write(path, *arguments, **options)
    return [path]


def abaqus(path, matrix):
    """Only square matrices have nodes; the others are kept as Matrix Market."""
    if path.stem != "A":
        return mmwrite(path, sparse.coo_array(matrix), precision=17)
    lines = (f"{i // 3 + 9},{i % 3 + 1}, {j // 3 + 9},{j % 3 + 1}, {v:.17e}\n" for (i, j), v in np.ndenumerate(matrix))
    return text_file(path, "".join(lines))


def dymola(path, model, clutter):
    system = np.block([[model["A"], model["B"]], [model["C"], model["D"]]])
    return saved(path, savemat, {"nx": [[len(model["A"])]], "ABCD": system} | clutter, format="4")


def delimited(suffix, between, mark=".", head=""):
    def write(path, matrix):
        text_file(path, head + rows(matrix, between).replace(".", mark) + "\n")

    return lambda folder, model, _: one_each(folder, model, suffix, write)


# Each takes a folder, the matrices, and other variables to save beside them.
FORMS = {
    "mat4": lambda f, m, c: saved(f / "m.mat", savemat, c | m, format="4"),
    "mat7": lambda f, m, c: saved(f / "m.mat", savemat, c | m, do_compression=True),
    "mat7 struct": lambda f, m, c: saved(f / "m.mat", savemat, c | {"plant": m}),
    "mat7.3": lambda f, m, c: hdf5(f / "m.mat", c | m, "matlab"),
    "ss": lambda f, m, c: objects(f / "m.mat", c | {"sys": ss(m)}),
    "ss 7.3": lambda f, m, c: objects(f / "m.mat", c | {"sys": cell(ss(m))}, "v7.3"),
    "class": lambda f, m, c: objects(f / "m.mat", c | {"plant": MatlabOpaque(dict(m), "Plant")}),
    "npz": lambda f, m, c: saved(f / "m.npz", np.savez, **c, **m),
    "npy": lambda f, m, c: one_each(f, m, ".npy", np.save),
    "json": lambda f, m, c: text_file(f / "m.json", json.dumps({k: v.tolist() for k, v in (c | m).items()})),
    "hdf5": lambda f, m, c: hdf5(f / "m.h5", c | m),
    "octave hdf5": lambda f, m, c: hdf5(f / "m.mat", c | m, "octave"),
    "octave text": lambda f, m, c: octave_text(f / "m.mat", c | m),
    "openfast": lambda f, m, c: lin(f / "m.1.lin", m),
    "dymola": lambda f, m, c: dymola(f / "dslin.mat", m, c),
    "modelica": lambda f, m, c: openmodelica(f / "m.mo", m),
    "python": lambda f, m, c: openmodelica(f / "m.py", m),
    "julia": lambda f, m, c: openmodelica(f / "m.jl", m),
    "matlab": lambda f, m, c: openmodelica(f / "m.m", m),
    "abaqus": lambda f, m, c: one_each(f, m, ".mtx", abaqus),
    "market": lambda f, m, c: one_each(f, m, ".mtx", lambda path, matrix: mmwrite(path, matrix, precision=17)),
    "ascii": delimited(".mat", "  "),
    "csv": delimited(".csv", ",", head="# exported in 2024\n"),
    "csv with decimal commas": delimited(".csv", ";", ","),
    "tabs": delimited(".txt", "\t", head="% run 12\n\n"),
    "brackets": lambda f, m, c: one_each(f, m, ".txt", lambda path, x: text_file(path, f"[{rows(x, ' ', '; ')}]")),
}
