"""The parent's side of a worker process: start it, watch it, and replace it when an FMU brings it down."""

from __future__ import annotations

import io
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from hybrid2fmu.errors import located
from hybrid2fmu.formats.fmu.loading import plain_temporary_folder
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.scenarios.campaign import Recipe
from hybrid2fmu.verification.scenarios.survey import FindSettling, ProbeInput
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import ScenarioResult

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""So that results do not depend on the number of cores."""


@dataclass(frozen=True)
class Timing:
    """The job of timing a step of each FMU."""

    name: str = "timing"


@dataclass(frozen=True)
class Watch:
    """The FMU of this role is running, and should be heard from within so many seconds. None: no FMU is."""

    role: str
    seconds: float | None


Job = Recipe | Plan | Timing | FindSettling | ProbeInput


class Sandbox:
    """One worker process at a time for one bench. Use it as a context manager, from one thread at a time."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        place = plain_temporary_folder() if any(b"slavemodule.txt" in file.content for file in bench.files) else None
        self._scratch = tempfile.TemporaryDirectory(prefix="hybrid2fmu-", dir=place, ignore_cleanup_errors=True)
        self._folder = Path(self._scratch.name)
        self._process: subprocess.Popen[bytes] | None = None
        self._answers: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._is_closed = False

    def __enter__(self) -> Sandbox:
        return self

    def __exit__(self, *_: object) -> None:
        """End the worker. Another thread may be waiting for it."""
        with self._lock:
            self._is_closed = True
        self._stop()
        self._scratch.cleanup()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._is_closed:
                raise InterruptedError
            for role in ("original", "reduced"):
                file = getattr(self.bench, role)
                with located(file.path), parsing("FMU"), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
                    archive.extractall(self._folder / role)
            with (self._folder / "log").open("wb") as log:
                self._process = process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "hybrid2fmu.verification.running.worker", str(self._folder)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                    start_new_session=True,  # Ctrl-C is for the parent to handle
                )
        self._answers = queue.SimpleQueue()
        threading.Thread(target=_listen, args=(process.stdout, self._answers), daemon=True).start()
        _send(process, self.bench)
        return process

    def _stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        with suppress(OSError):
            process.stdin.close()  # type: ignore[union-attr]
        return process.wait()

    def do(self, job: Job) -> Any:
        """The job's result, or a failed ScenarioResult if the worker crashed or hung."""
        process = self._process or self._start()
        _send(process, job)
        watch = Watch("", None)
        while True:
            try:
                answer = self._answers.get(timeout=watch.seconds)
            except queue.Empty:
                self._stop()
                problem = f"hangs: a call did not return within {watch.seconds:g} s (see --timeout)."
                break
            if answer is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(5)
                problem = f"crashed ({_ending(self._stop())}). {self._last_words()}"
                break
            if not isinstance(answer, Watch):
                return answer
            watch = answer
        culprit = f"The {watch.role} FMU" if watch.role else "The worker process"
        return ScenarioResult(job.name, "failed", f"{culprit} {problem}".strip())

    def _last_words(self) -> str:
        with suppress(OSError, IndexError):
            return (self._folder / "log").read_bytes()[-2000:].decode(errors="replace").strip().splitlines()[-1]
        return ""


def _send(process: subprocess.Popen[bytes], message: object) -> None:
    assert process.stdin is not None
    with suppress(OSError, ValueError):  # a dead worker shows as the end of its answers
        pickle.dump(message, process.stdin)
        process.stdin.flush()


def _listen(stream: IO[bytes], answers: queue.SimpleQueue[object]) -> None:
    with stream, suppress(EOFError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(stream))
    answers.put(None)


def _ending(code: int | None) -> str:
    with suppress(ValueError):
        return signal.Signals(-(code or 0)).name
    return f"exit status {code}"
