"""Small files in other tools' formats, written here from one known system."""

import json
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse
from scipy.io import mmwrite, savemat

A, B, C, D = np.array([[-1.5, 2], [0.25, -3]]), np.array([[1.0], [2]]), np.array([[3.0, 4]]), np.array([[0.5]])
PLAIN = {"A": A, "B": B, "C": C, "D": D}

NEW_MO = """model linearized_model "has ; and // in it"
  parameter Integer n = 2 "number of states";
  parameter Integer m = 1 "number of inputs";
  parameter Integer p = 1 "number of outputs";
  parameter Real x0[n] = {1.5, 0};
  parameter Real u0[m] = {0};
  // parameter Real A[n, n] = [9, 9; 9, 9];
  parameter Real A[n, n] =
    [-1.5, 2;
    0.25, -3e0];
  parameter Real B[n, m] = [1; 2];
  parameter Real C[p, n] = [3, 4];
  parameter Real D[p, m] = [0.5];
  Real x[n](start=x0);
  Real 'u_valve.opening' = u[1];
  Real 'y_T[1]' = y[1];
equation
  der(x) = A * x + B * u;
end linearized_model;
"""
OLD_MO = """model linear_tank
  parameter Integer n = 2; // states
  parameter Integer p = 1; // inputs
  parameter Integer q = 1; // outputs
  parameter Real A[2,2] = [-1.5,2;0.25,-3];
  parameter Real B[n,p] = [1;2];
  parameter Real C[q,n] = [3,4];
  parameter Real D[q,p] = [0.5];
  Real u_Pvalve_Popening = u[1];
  Real y_PT_lB1_rB = y[1];
end linear_tank;
"""


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def write_dymola(path, scale=1.0, inputs=("valve.opening",)):
    names = np.array([name.ljust(20) for name in ("x[1]", "x[2]", *inputs, "T[1]")])
    header = np.array([text.ljust(20) for text in ("AlinearSystem", "1.0", "Generated", "binNormal")])
    columns = np.arange(len(inputs)) + 1 if len(inputs) > 1 else 1
    system = np.block([[scale * A, B * columns], [C, D * columns]])
    savemat(path, {"Aclass": header, "nx": [[2]], "xuyName": names, "ABCD": system}, format="4")


def write_hdf5(path):
    """Version 7.3: a struct with a sparse A and a cell of names."""

    def tagged(node, kind):
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        plant, stored = tagged(file.create_group("plant"), "struct"), sparse.csc_array(A)
        group = tagged(plant.create_group("A"), "double")
        group.attrs["MATLAB_sparse"] = 2
        group["data"], group["ir"], group["jc"] = stored.data, stored.indices, stored.indptr
        for key in "BCD":
            tagged(plant.create_dataset(key, data=PLAIN[key].T), "double")
        text = tagged(file.create_dataset("#refs#/a", data=np.array([[ord(c)] for c in "heat"], np.uint16)), "char")
        tagged(plant.create_dataset("InputName", data=np.array([[text.ref]], h5py.ref_dtype)), "cell")


def write_market(folder):
    for key, matrix in PLAIN.items():
        with (folder / f"m.{key}").open("wb") as stream:
            mmwrite(stream, sparse.coo_array(matrix) if key in "AB" else matrix)
    return [folder / f"m.{key}" for key in PLAIN]


def write(name, variables):
    if name.endswith(".mat"):
        is_names = {key: isinstance(value, list) and isinstance(value[0], str) for key, value in variables.items()}
        savemat(name, {key: cell(*value) if is_names[key] else value for key, value in variables.items()})
    elif name.endswith(".npz"):
        np.savez(name, **variables)
    else:
        Path(name).write_text(json.dumps(variables, default=np.ndarray.tolist))
    return name
