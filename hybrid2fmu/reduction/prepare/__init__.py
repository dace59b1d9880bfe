"""Exact steps that bring a model into a form that the solvers can take."""
