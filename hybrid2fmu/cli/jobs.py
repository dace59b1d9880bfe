"""The steps that ``build`` shares with ``reduce`` and ``verify``, and ``build`` itself."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import hybrid2fmu as api
from hybrid2fmu.cli.options import Backend, Exporting, Method, Reducing, Verifying
from hybrid2fmu.cli.running import Outcome
from hybrid2fmu.errors import CertificationError, InputError
from hybrid2fmu.writing import staged, write_text

log = logging.getLogger(__name__)

_COUPLINGS_IN_A_PLANE = 12
"""The most entries in a row of A that an ordinary mesh in two dimensions has on average."""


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


def to_build(path: Path, switches: dict[str, list[int]], ranges: dict[str, Any]) -> "api.HybridModel":
    """The model in a model file, or the linear model of another tool's FMU."""
    from hybrid2fmu.formats.importing import import_plant, with_ranges

    if path.suffix.lower() == ".fmu":
        return import_plant(path, switches, ranges)
    if switches:
        raise InputError("--switch is for an FMU. In a model file, list the switches under 'switches'.")
    return with_ranges(api.load(path), ranges)


def reduced(model: "api.HybridModel", options: Reducing, witness: Path, outcome: Outcome) -> "api.Reduction":
    """Reduce. If the model is proved unstable, write the scenario that shows it to ``witness``."""
    try:
        reduction = api.reduce(model, **options.arguments())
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


def verified(original: Path, smaller: Path, options: Verifying, outcome: Outcome, **more: Any) -> "api.Verification":
    """Verify, on Dask if asked, and write the JUnit file."""
    from hybrid2fmu.verification.running.dispatch import dask_executor

    with dask_executor(options.scheduler) as executor:
        verdict = api.verify(
            original,
            smaller,
            executor=executor,
            **more,
            **options.arguments(),
        )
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


def build(
    model: "api.HybridModel",
    folder: Path,
    reducing: Reducing,
    exports: tuple[Exporting, Exporting],
    verifying: Verifying,
    outcome: Outcome,
    plant: Path | None = None,
) -> tuple["api.Reduction", "api.Verification"]:
    """Reduce, export both models, verify and report. The files appear in ``folder`` together, at the end.

    If ``model`` is the linear model of another tool's FMU, the verdict is against that ``plant``.
    """
    from hybrid2fmu.exporters.backends import require_exportable
    from hybrid2fmu.exporters.description import default_identifier
    from hybrid2fmu.exporters.modelica_package import modelica_package
    from hybrid2fmu.model.names import LONGEST
    from hybrid2fmu.verification.judging.baseline import recorded_method
    from hybrid2fmu.verification.verifying import require_amounts

    exports = _runnable(exports[0]), _runnable(exports[1])
    kinds = verifying.original_kind, verifying.reduced_kind
    for one, options, kind in zip((model, None), exports, kinds, strict=True):
        require_exportable(one, **options.arguments())
        if kind == "me" and options.backend != Backend.C:
            raise InputError("only --backend c has Model Exchange. Use it, or leave the kind out.")
    require_amounts(bound=verifying.bound, atol=verifying.atol, rtol=verifying.rtol, timeout=verifying.timeout)
    scenarios = [api.load_scenario(path, model) for path in verifying.scenario or ()]
    if verifying.baseline is not None and reducing.method is None:
        reducing = replace(reducing, method=Method(recorded_method(verifying.baseline)))
        if reducing.method == Method.PAPER and reducing.refine is not False and not reducing.uncertified:
            log.warning("The baseline is of the paper's method, so that is used. --method auto may keep fewer states.")
    with staged(folder) as scratch:
        reduction = reduced(model, reducing, folder / "growing.csv", outcome)
        api.save(reduction.model, scratch / "reduced.json")
        if reduction.certificate is not None:
            api.save_certificate(reduction.certificate, scratch / "certificate.npz")
        if exports[1].name or default_identifier(model) == default_identifier(reduction.model):
            stem = (exports[1].name or default_identifier(model))[: LONGEST - len("_original")]
            exports = replace(exports[0], name=f"{stem}_original"), exports[1]
        stand_in = reduction.projected if not model.fires_itself and _is_too_dear_to_step(model) else None
        first = "projected" if stand_in else "original"
        for name, one, options in zip((first, "reduced"), (stand_in or model, reduction.model), exports, strict=True):
            if options.backend == Backend.MODELICA:  # Modelica text cannot run here, so an FMU stands in
                api.export(one, scratch / f"{name}.mo", **options.arguments())
                options = _runnable(Exporting(name=options.name))
            if options.platform:
                options = replace(options, platform=[*options.platform, "host"])
            api.export(one, scratch / f"{name}.fmu", **options.arguments())
        verifying = replace(verifying, scenario=scenarios)  # type: ignore[arg-type]
        if plant is not None:
            api.save(model, scratch / "original.json")  # check needs it
        if exports[1].backend == Backend.MODELICA:
            package = f"{default_identifier(model)[: LONGEST - len('_package')]}_package"
            write_text(
                scratch / f"{package}.mo",
                modelica_package(package, reduction.model, None if needs_sparse_steps(model) else model),
            )
        pair = plant or scratch / f"{first}.fmu", scratch / "reduced.fmu"
        verdict = verified(
            *pair, verifying, outcome, require_bound=False, linear=model if plant else None, full=stand_in and model
        )
        if verifying.report:
            api.write_report(verdict, scratch)
    caution(reduction.model, exports[1])
    if reduction.certificate is None:
        (folder / "certificate.npz").unlink(missing_ok=True)
    return reduction, verdict


def needs_sparse_steps(model: "api.HybridModel") -> bool:
    """Whether only a C FMU can run it."""
    from hybrid2fmu.model.descriptor import regular
    from hybrid2fmu.model.sparse_stepping import is_large

    return is_large(regular(model))


def _is_too_dear_to_step(model: "api.HybridModel") -> bool:
    """A large structure needs many sparse solves for each vibration, and a solid mesh has huge factors."""
    mode = model.modes[model.initial_mode]
    is_solid = (mode.A != 0).sum() > _COUPLINGS_IN_A_PLANE * mode.size
    return needs_sparse_steps(model) and bool(is_solid or 2 * (mode.A.diagonal() == 0).sum() >= mode.size)


def _runnable(options: Exporting) -> Exporting:
    """``build`` must run what it exports. Where a Python FMU cannot run, a C FMU takes its place."""
    from hybrid2fmu.exporters.python_fmu import runs_here

    if options.backend != Backend.PYTHON or runs_here():
        return options
    log.warning("A Python FMU cannot run on this kind of machine, so --backend c is used.")
    return replace(options, backend=Backend.C)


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
