"""``--best-effort``: choose a reduced model by the error that tests find, and prove what can be proved of it."""
