"""What surrounds every command: progress on standard error, JSON on standard output, the exit status."""

import json
import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import typer
from rich.console import Console
from rich.status import Status
from rich.text import Text

from hybrid2fmu.errors import CertificationError, CheckError, Hybrid2FmuError

INTERRUPTED = 130
_SECONDS_BETWEEN_LINES = 3.0


class _Progress(logging.Handler):
    """Prints warnings. Progress goes to a spinner on a terminal, and elsewhere to a line every few seconds."""

    def __init__(self, spinner: Status | None, print_from: int) -> None:
        super().__init__()
        self.spinner, self.print_from = spinner, print_from
        self.stage, self.due = "", time.monotonic() + 1

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= self.print_from:
            print(message, file=sys.stderr, flush=True)
            return
        self.stage = message if record.levelno == logging.INFO else self.stage
        line = self.stage if record.levelno == logging.INFO else f"{self.stage} ({message})".lstrip()
        if self.spinner is not None:
            self.spinner.update(Text(line))
        elif time.monotonic() >= self.due:
            self.due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(line, file=sys.stderr, flush=True)


@dataclass
class Outcome:
    """What a command has to tell: its JSON object, and its exit status."""

    data: dict[str, Any] = field(default_factory=dict)
    status: int = 0


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


@contextmanager
def running(as_json: bool, verbose: bool = False) -> Iterator[Outcome]:
    """Run a command's body. Our own errors become a message and an exit status, never a traceback."""
    outcome, log, console = Outcome(), logging.getLogger("hybrid2fmu"), Console(stderr=True)
    with ExitStack() as stack:
        # The spinner takes over both streams to print above itself, so both must be the terminal's.
        spinner = stack.enter_context(console.status("")) if sys.stderr.isatty() and sys.stdout.isatty() else None
        handler = _Progress(spinner, logging.INFO if verbose else logging.WARNING)
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.DEBUG)
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _interrupt))
        try:
            yield outcome
        except Hybrid2FmuError as error:
            _fail(
                outcome,
                f"{'check failed' if isinstance(error, CheckError) else 'error'}: ",
                str(error),
                error.exit_status,
            )
            if isinstance(error, CertificationError):
                outcome.data |= {"certified": False, "error_bound": None, "cause": error.cause}
                outcome.data |= {} if error.best_bound is None else {"best_bound": error.best_bound}
            elif isinstance(error, CheckError):
                outcome.data |= {"passed": False, "certified": False}
        except MemoryError:
            _fail(outcome, "error: ", "the machine ran out of memory. Use a smaller model or scenario.", 2)
        except KeyboardInterrupt:
            _fail(outcome, "", "Interrupted. No file was left half written.", INTERRUPTED)
    if as_json:
        print(json.dumps(outcome.data, allow_nan=False))
    raise typer.Exit(outcome.status)


def _fail(outcome: Outcome, prefix: str, message: str, status: int) -> None:
    print(prefix + message, file=sys.stderr)
    outcome.data["error"], outcome.status = message, status
