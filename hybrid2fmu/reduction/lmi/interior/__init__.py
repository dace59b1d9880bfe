"""A primal-dual interior-point method. It is the surest solver, and the slowest on large problems."""
