"""Bounds on each output's error at every instant, from ellipsoids that hold the state of the error system."""
