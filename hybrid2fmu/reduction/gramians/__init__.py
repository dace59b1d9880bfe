"""The Gramian solvers, one to a file. Each meets ``solution.GramianSolver``."""
