"""Use the cores through threads of our own, with progress, and stop them all on Ctrl-C."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

log = logging.getLogger(__name__)

Result = TypeVar("Result")
_THREADED_FROM = 100
_local = threading.local()


class _Cancelled(Exception):
    """The other side failed, or the user interrupted."""


@cache
def _blas() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Let BLAS use a single thread. It serves as a decorator too.

    Threaded BLAS sums in an order that depends on the number of threads, and the iterative searches magnify that
    round-off into the second digit of a bound. Its threads also wait for each other by spinning, which makes them ten
    times slower on a busy machine.
    """
    # SciPy brings a BLAS of its own, and only the libraries that are loaded can be limited.
    import scipy.linalg  # noqa: F401

    with _blas().limit(limits=1, user_api="blas"):
        yield


def checkpoint(message: str) -> None:
    """Report progress. Long loops call this often, so that a side can be stopped."""
    stop: threading.Event | None = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise _Cancelled
    log.debug("%s", message)


def interruptibly(message: str, call: Callable[[], object]) -> None:
    """Make a long call into native code that ignores Ctrl-C. If interrupted, it is left to finish unheard."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    for seconds in count(1):
        if wait([outcome], timeout=1).done:
            break
        checkpoint(f"{message}, {seconds} s")
    outcome.result()


def in_parallel(size: int, solve: Callable[[int], Result]) -> tuple[Result, Result]:
    """``solve(0)`` and ``solve(1)``, side by side if matrices of this ``size`` make that worth while."""
    if size < _THREADED_FROM:
        return solve(0), solve(1)
    stop = threading.Event()

    def side(index: int) -> Result:
        _local.stop = stop
        return solve(index)

    with one_blas_thread(), ThreadPoolExecutor(2) as pool:
        try:
            futures = [pool.submit(side, index) for index in (0, 1)]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return futures[0].result(), futures[1].result()
        finally:
            stop.set()


def shared_out(size: int, work: Callable[[int], Result], count: int) -> list[Result]:
    """``work`` on each number below ``count``, over the cores, unless ``in_parallel`` keeps them busy already."""
    if size < _THREADED_FROM or count < 2 or hasattr(_local, "stop"):
        return [work(number) for number in range(count)]
    # With a thread for each piece, three pieces on two cores end together. With two threads one core would idle.
    with one_blas_thread(), ThreadPoolExecutor(min(count, 2 * (os.cpu_count() or 1))) as pool:
        return list(pool.map(work, range(count)))
