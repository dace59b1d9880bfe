"""The sparse factorisations that pip can install, on the conductance of a block. Usage: factors.py NX NY NZ"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse

from hybrid2fmu.model.pardiso import Pardiso, is_installed
from hybrid2fmu.model.sparse_factors import diagonal_lu

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.solids import cooled_block


def cholmod(matrix):
    import cvxopt
    from cvxopt import cholmod

    lower = sparse.coo_array(sparse.tril(matrix))
    given = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    cholmod.numeric(given, factors := cholmod.symbolic(given))
    return lambda columns: cholmod.solve(factors, cvxopt.matrix(columns))


def qdldl(matrix):
    import qdldl

    solver = qdldl.Solver(sparse.csc_matrix(matrix))
    return lambda columns: [solver.solve(column) for column in columns.T]


def main(*counts):
    matrix = sparse.csr_array(-cooled_block(*map(int, counts or (32, 25, 20))).modes["film0"].A)
    columns, peer = np.ones((matrix.shape[0], 50)), None
    candidates = {"SuperLU": lambda A: diagonal_lu(A).solve, "CHOLMOD (cvxopt)": cholmod, "qdldl": qdldl}
    candidates |= {"PARDISO": lambda A: Pardiso(A, is_symmetric=True).solve} if is_installed() else {}
    for name, factorise in candidates.items():
        began = time.perf_counter()
        solve = factorise(matrix)
        middle = time.perf_counter()
        solve(columns)
        times = np.array([middle - began, time.perf_counter() - middle])
        peer = times if peer is None else peer
        print(f"{name}, factors and 50 solves: {times.round(2)} s, {(times / peer).round(2)} of SuperLU's")


if __name__ == "__main__":
    main(*sys.argv[1:])
