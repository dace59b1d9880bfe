"""The trusted part: it proves a bound from two models and a chain of witnesses, and searches for nothing.

It imports only the model, NumPy and SciPy. Read it in this order, beside ``docs/guarantees.md``:

- ``allowances``: every number that stands for round-off or for a limit, with its reason;
- ``ball`` and ``definite``: arithmetic that carries its own rounding error, and the one test on matrices;
- ``cancellation``: the one test for a sum that ought to be zero;
- ``system``: a hybrid model in that arithmetic, and its projection;
- ``chain``: what a step is, and how the steps' bounds add;
- the steps that have an error: ``truncation`` (with ``gramians`` or ``factored``), ``measured`` and ``galerkin``;
- the exact steps, one to a file: ``coordinates``, ``descriptor``, ``unused``, ``dead``, ``split``, ``weights``,
  ``horizon``, ``bilinear``, ``centring`` and ``deflation``;
- what several steps share: ``storage``, ``projection``, ``dissipative``, ``structure`` and ``sparse_cholesky``;
- ``peak`` and ``peak_chain`` for peak bounds, and ``vertices`` for models with parameters;
- ``comparison``: it holds a record to what was proved.
"""
