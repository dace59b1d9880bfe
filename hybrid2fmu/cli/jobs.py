"""The steps that ``build`` shares with ``reduce`` and ``verify``."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hybrid2fmu as api
from hybrid2fmu.cli.options import Backend, Exporting, Reducing, Verifying
from hybrid2fmu.cli.running import Outcome
from hybrid2fmu.errors import CertificationError, InputError
from hybrid2fmu.writing import staged

log = logging.getLogger(__name__)


def require_distinct(outputs: list[Path | None], inputs: list[Path]) -> None:
    """Refuse to write over a file that the command reads, or to write two things to one file."""
    seen = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in seen:
            raise InputError(f"{path} would be overwritten, and this command needs it. Choose another name.")
        seen.add(path.resolve())


def caution(model: "api.HybridModel", exporting: Exporting) -> None:
    """Say what the FMU asks of its host."""
    from hybrid2fmu.exporters.description import Description
    from hybrid2fmu.exporters.openmodelica import wrapper_file
    from hybrid2fmu.exporters.python_fmu import host_caution

    if exporting.backend == Backend.PYTHON:
        log.warning("%s", host_caution())
    is_importable = exporting.backend == Backend.C and exporting.fmi == 2
    if is_importable and (file := wrapper_file(Description(model, name=exporting.name))):
        log.warning(
            "OpenModelica's importFMU loses changes of Integer and Boolean inputs. After it, load the wrapper %s, "
            "which it unpacks from the FMU, and use the model in that. Or use --backend modelica.",
            file,
        )


def reduced(
    model: "api.HybridModel", reduce: Callable[..., "api.Reduction"], options: Reducing, witness: Path, outcome: Outcome
) -> "api.Reduction":
    """Call ``reduce``. If the model is proved unstable, write the scenario that shows it to ``witness``."""
    try:
        reduction = reduce(**options.arguments())
    except CertificationError as error:
        if error.scenario is None:
            raise
        api.save_scenario(error.scenario, witness, model)
        outcome.data["scenario"] = str(witness)
        raise CertificationError(f"{error} To watch it grow, simulate with --scenario {witness}", error.cause) from None
    for note in reduction.notes:
        log.warning("%s", note)
    outcome.data |= reduction.as_dict()
    return reduction


def verified(
    original: Path, smaller: Path, options: Verifying, outcome: Outcome, causes: Sequence[str] = (), **more: Any
) -> "api.Verification":
    """Verify, on Dask if asked, and write the JUnit file. ``causes`` are known ways in which the two FMUs differ."""
    from hybrid2fmu.verification.running.dispatch import dask_executor

    with dask_executor(options.scheduler) as executor:
        verdict = api.verify(
            original,
            smaller,
            executor=executor,
            **more,
            **options.arguments(),
        )
    if verdict.passed is False and causes:
        reached = f" The error that was reached: {verdict.plant.errors_in_words}." if verdict.plant else ""
        verdict.objections.insert(0, " ".join(causes) + reached)
    else:
        verdict.notes += causes
    for note in verdict.notes:
        log.warning("%s", note)
    if options.junit is not None:
        api.write_junit(verdict, options.junit)
    # After a reduction, error_bound, certified and conditions stay the reduction's.
    earlier, told = outcome.data, verdict.as_dict()
    outcome.data = (
        told | earlier | {"verified_bound": told["error_bound"], "notes": earlier.get("notes", []) + told["notes"]}
    )
    outcome.status = int(verdict.passed is False)
    return verdict


def copy_examples(folder: Path) -> list[str]:
    """Write the example files that ``folder`` lacks. None of the user's is written over."""
    package = Path(api.__file__).parent
    source = package / "examples" if (package / "examples").is_dir() else package.parent / "models"
    files = {path.name: path.read_bytes() for path in sorted(source.iterdir()) if path.is_file()}
    with staged(folder) as scratch:
        for name, content in files.items():
            if not (folder / name).exists():
                (scratch / name).write_bytes(content)
            elif not (folder / name).is_file() or (folder / name).read_bytes() != content:
                log.warning("%s differs from the example, and is kept as it is.", folder / name)
    return [str(folder / name) for name in files]
