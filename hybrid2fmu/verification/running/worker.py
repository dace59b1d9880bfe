"""The process in which FMUs run, so that one that crashes or hangs takes nothing else with it.

It reads pickled jobs from its parent on standard input. It answers with a ``Watch`` before it calls
into an FMU, and with the job's result.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.judging.judge import ROLES, judge
from hybrid2fmu.verification.running.master import Master
from hybrid2fmu.verification.running.sandbox import Job, Timing, Watch
from hybrid2fmu.verification.scenarios.survey import FindSettling, ProbeInput
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import FmuFile, Kind
from hybrid2fmu.verification.setup.results import FmuFailure, Samples, ScenarioResult, Speed


class Worker:
    """Judges scenarios for one bench, whose FMUs are unpacked in ``folder``."""

    def __init__(self, bench: Bench, folder: Path, answers: IO[bytes]) -> None:
        self.bench, self.folder, self.answers = bench, folder, answers
        self.system = None if bench.models is None or bench.is_sparse else ErrorSystem(*bench.models)
        self.files = dict(zip(ROLES, bench.files, strict=True))
        self.masters: dict[str, Master] = {}

    def send(self, message: object) -> None:
        """Tell the parent."""
        pickle.dump(message, self.answers)
        self.answers.flush()

    def run(self, role: str, plan: Plan) -> Samples:
        """Play a plan on one FMU, under the parent's watch."""
        patience = self.bench.patience
        try:
            if role not in self.masters:
                self.send(Watch(role, 3 * patience))
                try:
                    file = self.files[role]
                    self.masters[role] = Master(file, self.folder / role, lambda: self.send(Watch(role, patience)))
                except Exception as error:  # FMPy raises plain exceptions
                    raise FmuFailure(f"it could not be loaded. {error}") from None
            self.send(Watch(role, patience))
            return self.masters[role].run(plan)
        except FmuFailure as failure:
            self.masters.pop(role, None)
            raise FmuFailure(f"The {role} FMU failed: {failure}") from None
        finally:
            self.send(Watch("", None))

    def speed(self) -> Speed | None:
        """Time both FMUs in the same kind of run: the one that was used, or else one that both offer."""
        original, reduced = self.bench.files
        used = [original.kind] if original.kind == reduced.kind else []
        for kind in dict.fromkeys([*used, *(kind for kind in original.kinds if kind in reduced.kinds)]):
            # An FMU's own solver may fail where CVode does not, and then the next kind is tried.
            with suppress(FmuFailure):
                return Speed((self._seconds_per_step("original", kind), self._seconds_per_step("reduced", kind)), kind)
        return None

    def _seconds_per_step(self, role: str, kind: Kind) -> float:
        """The time of a steady step, with its input set and its outputs read."""
        bench, usual = self.bench, self.files[role]
        count = 200 if bench.is_large or kind == "me" else 2000
        if bench.is_sparse:
            count = 12 if role == "original" else 2000
        inputs = np.tile(bench.original.first_inputs or np.ones(len(bench.original.inputs)), (count, 1))
        plan = Plan("timing", 0.0, np.full(count, bench.steps[-1]), inputs, np.zeros((0, 2), int))
        # Another tool's FMU is otherwise given several short steps for each of ours.
        is_changed = kind != usual.kind or usual.is_loosely_paired
        if is_changed:
            self._use(role, replace(usual, kind=kind, is_loosely_paired=False))
        try:
            times = []
            for _ in range(3):
                if not np.isfinite(self.run(role, plan).outputs).all():
                    raise FmuFailure("its outputs are not finite")
                times.append(self.masters[role].seconds)
            return min(times) / count
        finally:
            if is_changed:
                self._use(role, usual)

    def _use(self, role: str, file: FmuFile) -> None:
        if master := self.masters.pop(role, None):
            master.free()
        self.files[role] = file

    def do(self, job: Job) -> object:
        """The result of a job."""
        try:
            if isinstance(job, Timing):
                return self.speed()
            if isinstance(job, FindSettling | ProbeInput):
                return job.do(self.bench, self.run)
            plan = job if isinstance(job, Plan) else job.plan(self.bench, self.system)
            return judge(self.bench, self.system, self.run, plan)
        except FmuFailure as failure:
            return ScenarioResult(job.name, "failed", str(failure))


def _follow_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def main() -> None:
    """Serve jobs until the parent closes the pipe."""
    jobs, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what an FMU prints must not reach the pipe
    threading.Thread(target=_follow_parent, args=(os.getppid(),), daemon=True).start()
    worker = Worker(pickle.load(jobs), Path(sys.argv[1]), answers)
    while jobs.peek(1):  # type: ignore[attr-defined,unused-ignore]
        worker.send(worker.do(pickle.load(jobs)))
    os._exit(0)


if __name__ == "__main__":
    main()
