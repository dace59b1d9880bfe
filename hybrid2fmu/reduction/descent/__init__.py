"""A first-order method for the flow and jump inequalities, which costs O(n³) a step. Several solvers drive it."""
