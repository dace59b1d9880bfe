"""Measure the error of one run, and judge it against the bound or a baseline."""
