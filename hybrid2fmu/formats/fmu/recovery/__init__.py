"""Recover the hybrid automaton of a piecewise-affine plant from its Model Exchange FMU. Start at ``plant.py``.

In Continuous-Time Mode an FMU's relations are frozen, so differences give the matrices of the mode that it is in.
Runs under random inputs show which modes occur, and bisection finds the hyperplanes between them.
"""
