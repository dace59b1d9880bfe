"""Solvers that propose a storage function for an error system, one to a file. ``measuring.py`` orders them."""
