"""Linear matrix inequalities (LMIs): one way to state them, several solvers, and one place that chooses among these.

Start at ``problem.py`` and ``solve.py``. Nothing here is trusted: a result counts only once ``proof`` accepts it.
"""
