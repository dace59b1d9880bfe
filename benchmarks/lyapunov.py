"""Why the iteration has its own Lyapunov solver: ten solves with one A, beside SciPy and SLICOT."""

from collections.abc import Callable

import control
from measuring import dense_mode, fastest, row
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import Lyapunov
from hybrid2fmu.threads import one_blas_thread


def compare(size: int) -> None:
    A, B = dense_mode(size).explicit
    Y = B @ B.T

    def ten(solve: Callable[[Array], object]) -> list[object]:
        return [solve(Y) for _ in range(10)]

    with one_blas_thread():
        ours, *peers = fastest(
            [
                lambda: ten(Lyapunov(A).solve_full),
                lambda: ten(lambda Y: linalg.solve_continuous_lyapunov(A, -Y)),
                lambda: ten(lambda Y: control.lyap(A.copy(), Y, method="slycot")),
            ],
            2,
        )
    row(size, *(peer / ours for peer in peers))


if __name__ == "__main__":
    row("States", "SciPy's time over ours", "SLICOT's time over ours")
    for states in (60, 300, 600):
        compare(states)
