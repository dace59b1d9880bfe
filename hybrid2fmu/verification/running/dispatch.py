"""Spread jobs over worker processes, here or through any executor. Results come back in order."""

from __future__ import annotations

import queue
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from hybrid2fmu.errors import InputError
from hybrid2fmu.verification.running.sandbox import Job, Sandbox
from hybrid2fmu.verification.setup.bench import Bench

_BATCH = 8
_BATCHES_AHEAD = 64

Dispatcher = Callable[[Iterable[Job]], Iterator[Any]]


def run_batch(bench: Bench, jobs: list[Job]) -> list[Any]:
    """What an executor's worker runs. The bench holds the FMUs' bytes, so no disk is shared."""
    with Sandbox(bench) as sandbox:
        return [sandbox.do(job) for job in jobs]


@contextmanager
def dispatcher(bench: Bench, processes: int, executor: Executor | None) -> Iterator[Dispatcher]:
    """A function from jobs to their results. Only a few are under way at once, so memory stays level."""
    if executor is not None:
        yield lambda jobs: _in_order(
            lambda batch: executor.submit(run_batch, bench, batch), jobs, _BATCH, _BATCHES_AHEAD
        )
        return
    idle: queue.LifoQueue[Sandbox] = queue.LifoQueue()

    def run(batch: list[Job]) -> list[Any]:
        sandbox = idle.get()
        try:
            return [sandbox.do(job) for job in batch]
        finally:
            idle.put(sandbox)

    # The sandboxes close first, which frees any thread that is waiting on one.
    with ThreadPoolExecutor(processes) as threads, ExitStack() as sandboxes:
        for _ in range(processes):
            idle.put(sandboxes.enter_context(Sandbox(bench)))
        yield lambda jobs: _in_order(lambda batch: threads.submit(run, batch), jobs, 1, 8 * processes)


def _in_order(
    submit: Callable[[list[Job]], Future[list[Any]]], jobs: Iterable[Job], size: int, ahead: int
) -> Iterator[Any]:
    waiting: deque[Future[list[Any]]] = deque()
    source = iter(jobs)
    try:
        while True:
            while len(waiting) < ahead and (batch := list(islice(source, size))):
                waiting.append(submit(batch))
            if not waiting:
                return
            yield from waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at ``address``; None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Run: python -m pip install distributed") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        yield client.get_executor(pure=False)
