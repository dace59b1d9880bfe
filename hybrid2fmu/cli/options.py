"""The options, in groups that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from hybrid2fmu.errors import InputError


def option(text: str, *names: str, **more: Any) -> Any:
    """An option with its help."""
    return typer.Option(*names, help=text, **more)


class Solver(StrEnum):
    AUTO = "auto"
    INTERIOR = "interior"
    ITERATION = "iteration"
    CLARABEL = "clarabel"


class Method(StrEnum):
    AUTO = "auto"
    PAPER = "paper"
    SCALED = "scaled"


class Backend(StrEnum):
    PYTHON = "python"
    C = "c"
    MODELICA = "modelica"


class Kind(StrEnum):
    AUTO = "auto"
    CS = "cs"
    ME = "me"


Model = Annotated[Path, typer.Argument(help="A model file: TOML or JSON.", metavar="MODEL", readable=False)]
Json = Annotated[bool, option("Print one JSON object on standard output, and nothing else.", "--json")]
Verbose = Annotated[bool, option("Tell of every attempt and its reason.", "--verbose", "-v")]
SolverOption = Annotated[Solver, option("How the Gramians are found.")]
DwellTime = Annotated[
    str, option("Certify for transitions at least this far apart.", metavar="SECONDS|auto", show_default=False)
]
Switches = Annotated[
    list[str] | None,
    option("An Integer input of an FMU is a switch with these values. Repeatable.", "--switch", metavar="NAME=0,1,2"),
]
InputRanges = Annotated[
    list[str] | None,
    option("The range of an input, for peak bounds. Repeatable.", "--range", metavar="NAME=LOW:HIGH"),
]
_TRUTHS = {"false": False, "true": True}


def number(text: str, what: str, kind: Callable[[str], Any] = float) -> Any:
    """``text`` as a number, or an error that names the option."""
    try:
        return kind(text)
    except ValueError:
        raise InputError(f"{what}: {text!r} is not a {'whole ' * (kind is int)}number. Give one.") from None


def pairs(text: str, what: str, kind: Callable[[str], Any] = float) -> dict[str, Any]:
    """``a=1,b=2`` as a dictionary."""
    found = {}
    for item in text.split(","):
        name, equals, value = (part.strip() for part in item.rpartition("="))
        if not equals or name in found:
            raise InputError(f"{what}: cannot read {text!r}. Write NAME=VALUE,NAME=VALUE with each name once.")
        found[name] = number(value, what, kind)
    return found


def mapping(texts: list[str]) -> dict[str, Any]:
    """The values of ``--map``: THEIRS=OURS, or THEIRS=MODE:VALUE for each of some modes."""
    found: dict[str, Any] = {}
    for text in (part for given in texts for part in re.split(r",(?![^\[]*\])", given)):
        theirs, _, ours = (part.strip() for part in text.rpartition("="))
        mode, colon, value = ours.rpartition(":")
        if not (theirs and ours) or (theirs in found and not (colon and isinstance(found[theirs], dict))):
            raise InputError(f"--map: cannot read {text!r}. Write THEIRS=OURS, once for each of their variables.")
        found[theirs] = found.get(theirs, {}) | {mode: number(value, "--map")} if colon else ours
    return found


def _ends(text: str) -> tuple[float | None, float | None]:
    """``LOW:HIGH``, of which one may be left out."""
    ends = [end.strip() for end in text.split(":")]
    if len(ends) != 2 or not any(ends):
        raise InputError(f"--range: cannot read {text!r}. Write NAME=LOW:HIGH, as in power=0:2000.")
    low, high = (number(end, "--range") if end else None for end in ends)
    return low, high


def _by_name(texts: list[str], what: str, form: str, read: Callable[[str], Any]) -> dict[str, Any]:
    """A repeatable option that is written NAME=VALUE, with each name once. ``form`` shows the user how."""
    found = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or name in found:
            raise InputError(f"{what}: cannot read {text!r}. Write {form}.")
        found[name] = read(value)
    return found


def input_ranges(texts: list[str]) -> dict[str, tuple[float | None, float | None]]:
    """The values of ``--range``."""
    return _by_name(texts, "--range", "NAME=LOW:HIGH, once for each input", _ends)


def switch_values(texts: list[str]) -> dict[str, list[int]]:
    """The values of ``--switch``."""

    def values(text: str) -> list[int]:
        return [_TRUTHS[word] if word in _TRUTHS else number(word, "--switch", int) for word in listed([text.lower()])]

    return _by_name(texts, "--switch", "NAME=0,1,2 or NAME=false,true, once for each", values)


def grid_values(texts: list[str]) -> dict[str, list[float]]:
    """The values of ``--at``."""

    def values(text: str) -> list[float]:
        return [number(word, "--at") for word in listed([text])]

    return _by_name(texts, "--at", "NAME=9,15,21, once for each parameter", values)


def places(texts: list[str], what: str) -> dict[str, str]:
    """The values of ``--load`` or ``--probe``."""
    return pairs(",".join(texts), what, str) if texts else {}


def rayleigh(text: str | None) -> tuple[float, float, float] | None:
    """The value of ``--damping``."""
    if text is None:
        return None
    if not (parts := re.fullmatch("([^@,]+)@([^@,]+),([^@,]+)", text)):
        raise InputError(f"--damping: cannot read {text!r}. Write RATIO@HZ,HZ, as in 0.01@100,2000.")
    ratio, low, high = (number(part, "--damping") for part in parts.groups())
    return ratio, low, high


def setting(text: str) -> float:
    """A value of ``--parameters``: a number, true or false."""
    return float(_TRUTHS.get(text.lower(), text))


def listed(items: list[str] | None) -> list[str]:
    """A repeatable option whose values may also be separated by commas."""
    return [word.strip() for item in items or () for word in item.split(",") if word.strip()]


def seconds(text: str) -> Any:
    """The value of ``--dwell-time``."""
    return "auto" if text.lower() == "auto" else number(text, "--dwell-time")


@dataclass(frozen=True)
class Reducing:
    """The options of ``reduce``."""

    order: Annotated[str | None, option("States to keep: 4, or by mode: q1=2,q2=1.", metavar="N")] = None
    tolerance: Annotated[
        str | None,
        option(
            "Keep the fewest states that meet this: core=0.05,wall=0.2 limits each output's error at any instant, "
            "and a bare number is an L2 gain. Default: 1 % of each output's own gain.",
            metavar="LIMITS",
        ),
    ] = None
    solver: SolverOption = Solver.AUTO
    refine: Annotated[
        bool | None,
        option(
            "Tune the Gramians and measure the error. Default: where that is cheap.",
            show_default=False,
        ),
    ] = None
    dwell_time: DwellTime = "0"
    horizon: Annotated[
        float | None, option("Certify for runs of up to this length. The modes need not be stable.", metavar="SECONDS")
    ] = None
    match_dc: Annotated[bool, option("Make each mode's steady-state gain exact.", "--match-dc")] = False
    direct_bound: Annotated[
        bool, option("Measure the error with the greatest care, even with --no-refine.", "--direct-bound")
    ] = False
    best_effort: Annotated[
        bool, option("Choose the size by the error that tests find, and prove what can be proved.", "--best-effort")
    ] = False
    uncertified: Annotated[bool, option("Reduce at once, with no bound and no test.", "--uncertified")] = False
    method: Annotated[
        Method | None,
        option("'paper': only the paper's truncation. 'scaled': weigh the signals evenly. Default: the baseline's."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        """The arguments of the library's ``reduce``."""
        order = None if self.order is None else (pairs if "=" in self.order else number)(self.order, "--order", int)
        tolerance = (
            None
            if self.tolerance is None
            else (pairs if "=" in self.tolerance else number)(self.tolerance, "--tolerance")
        )
        choices = {"solver": self.solver.value, "method": (self.method or Method.AUTO).value}
        return vars(self) | choices | {"order": order, "tolerance": tolerance, "dwell_time": seconds(self.dwell_time)}


@dataclass(frozen=True)
class Exporting:
    """The options of ``export``."""

    backend: Annotated[Backend, option("A Python FMU, a native FMU, or Modelica text.")] = Backend.PYTHON
    fmi: Annotated[int, option("The FMI version. 3 needs --backend c.", metavar="2|3")] = 2
    platform: Annotated[
        list[str] | None,
        option("Compile for linux64, win64, darwin64, aarch64-linux, ... or all. Repeatable.", metavar="NAME"),
    ] = None
    name: Annotated[
        str | None, option("The model identifier, or Modelica class. In build, the original's ends in _original.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """The arguments of the library's ``export``."""
        return {"backend": self.backend.value, "fmi": self.fmi, "platforms": self.platform or [], "name": self.name}


@dataclass(frozen=True)
class Verifying:
    """The options of ``verify``."""

    scenario: Annotated[
        list[Path] | None, option("Run this CSV file in place of the campaign. Repeatable.", metavar="FILE")
    ] = None
    seed: Annotated[int, option("The seed of the campaign.", min=0)] = 0
    bound: Annotated[float | None, option("Default: the bound recorded in the reduced FMU.")] = None
    extra: Annotated[int, option("Add this many random scenarios to the campaign.", min=0)] = 0
    original_kind: Annotated[Kind, option("Co-Simulation or Model Exchange.")] = Kind.AUTO
    reduced_kind: Annotated[Kind, option("Co-Simulation or Model Exchange.")] = Kind.AUTO
    jobs: Annotated[
        int | None, option("Run on this many local processes. Default: up to 4, where that pays.", min=1, max=512)
    ] = None
    scheduler: Annotated[str | None, option("Run on this Dask cluster.", metavar="ADDRESS")] = None
    timeout: Annotated[
        float | None, option("Seconds after which a call into an FMU is a hang. Default: from 10, by size.")
    ] = None
    report: Annotated[bool, option("Write the HTML report, the traces and the plot.")] = True
    junit: Annotated[Path | None, option("Write the results as JUnit XML.", metavar="FILE")] = None
    record_baseline: Annotated[Path | None, option("Record the results here.", metavar="FILE")] = None
    baseline: Annotated[Path | None, option("Replay this baseline, and compare.", metavar="FILE")] = None
    atol: Annotated[float | None, option("The absolute tolerance against the baseline. Default: 1e-12.")] = None
    rtol: Annotated[
        float | None,
        option(
            "The tolerance relative to an output's largest value. Default: 1e-6, and for a reduced model that was "
            "built anew, its bounds."
        ),
    ] = None

    def arguments(self) -> dict[str, Any]:
        """The arguments of the library's ``verify``, but for the executor."""
        plain = ["seed", "bound", "extra", "jobs", "timeout", "record_baseline", "baseline"]
        plain += [key for key in ("atol", "rtol") if getattr(self, key) is not None]
        kinds = (self.original_kind.value, self.reduced_kind.value)
        return {key: getattr(self, key) for key in plain} | {"scenarios": self.scenario or [], "kinds": kinds}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each parameter that is a group, and hand the command the group."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in parameters.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        made = {name: group(**{key: given.pop(key) for key in members[name]}) for name, group in groups.items()}
        command(**given, **made)

    spread = [one for name, parameter in parameters.items() for one in members.get(name, {name: parameter}).values()]
    flat.__signature__ = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in spread])  # type: ignore[attr-defined]
    flat.__annotations__ = {one.name: one.annotation for one in spread}
    return flat
