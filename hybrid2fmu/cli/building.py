"""``build``: reduce, export both models, verify and report, into a folder that then holds this build alone."""

import logging
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import hybrid2fmu as api
from hybrid2fmu.cli.jobs import caution, reduced, verified
from hybrid2fmu.cli.options import Backend, Exporting, Method, Reducing, Verifying
from hybrid2fmu.cli.running import Outcome
from hybrid2fmu.errors import InputError
from hybrid2fmu.writing import staged, write_text

if TYPE_CHECKING:
    from hybrid2fmu.formats.fmu.recovery.plant import PlantOptions
    from hybrid2fmu.replacement import Plant

log = logging.getLogger(__name__)

_COUPLINGS_IN_A_PLANE = 12
"""The most entries in a row of A that an ordinary mesh in two dimensions has on average."""
_AFFORDABLE_SECONDS = 90


def to_build(path: Path, options: "PlantOptions") -> tuple["api.HybridModel", "Plant | None"]:
    """The model in a model file. Or that of another tool's FMU, and then that plant too."""
    from hybrid2fmu.formats.importing import with_ranges
    from hybrid2fmu.replacement import Plant

    if path.suffix.lower() == ".fmu":
        plant = Plant.read(path, options)
        return plant.model, plant
    if options.switches:
        raise InputError("--switch is for an FMU. In a model file, list the switches under 'switches'.")
    if options.at or options.values:
        raise InputError("--at and --parameters are for an FMU. In a model file, list them under 'parameters'.")
    return with_ranges(api.load(path), options.ranges), None


def build(
    model: "api.HybridModel",
    source: Path,
    plant: "Plant | None",
    folder: Path,
    reducing: Reducing,
    exports: tuple[Exporting, Exporting],
    verifying: Verifying,
    outcome: Outcome,
) -> tuple["api.Reduction", "api.Verification"]:
    """The files appear in ``folder`` together, at the end, and those of an earlier build go.

    ``model`` was read from ``source``. If that is a ``plant``'s FMU, the verdict is against that FMU.
    """
    from hybrid2fmu.report.own_files import build_files

    exports = _checked_exports(model, exports, verifying)
    earlier = build_files(folder)
    _require_room(folder, earlier, model, exports, verifying.report, plant is not None)
    needed = [source, verifying.junit, verifying.baseline, verifying.record_baseline, *(verifying.scenario or ())]
    outdated = [path for path in earlier if path.resolve() not in {own.resolve() for own in needed if own}]
    scenarios = [api.load_scenario(path, model) for path in verifying.scenario or ()]
    reducing = _following_the_baseline(reducing, verifying.baseline)
    with staged(folder, outdated) as scratch:
        reduce = partial(plant.reduced, seed=verifying.seed) if plant else partial(api.reduce, model)
        reduction = reduced(model, reduce, reducing, folder / "growing.csv", outcome)
        if reduction.certificate is not None:
            api.save_certificate(reduction.certificate, scratch / "certificate.npz")
        if reduction.tested_error is not None and reduction.error_bound is None and verifying.bound is None:
            verifying = replace(verifying, bound=reduction.tolerance)
        exports = _with_distinct_names(model, reduction.model, exports)
        stand_in = reduction.projected if not model.fires_itself and _may_be_dear_to_step(model) else None
        original = _exported(stand_in or model, scratch / ("projected" if stand_in else "original"), exports[0])
        if stand_in and _is_affordable(model, reduction.model):
            original, stand_in = _exported(model, scratch / "original", exports[0]), None
        smaller = _write_reduced(model, reduction.model, scratch, exports[1])
        if plant is not None:
            api.save(model, scratch / "original.json")  # check needs it
        verdict = verified(
            source if plant else original,
            smaller,
            replace(verifying, scenario=scenarios),  # type: ignore[arg-type]
            outcome,
            causes=plant.doubts if plant else (),
            require_bound=False,
            linear=model if plant else None,
            full=stand_in and model,
        )
        if verdict.passed is False:
            _write_reduced(model, _marked_as_failed(reduction.model, verdict), scratch, exports[1])
            # Only the description has changed, but the report must identify the file as it is now.
            written = replace(verdict.bench.reduced, content=smaller.read_bytes())
            verdict.bench = replace(verdict.bench, reduced=written)
        if verifying.report:
            api.write_report(verdict, scratch)
    outcome.data["frozen_parameters"] = plant.frozen_parameters if plant else None
    caution(reduction.model, exports[1])
    return reduction, verdict


def _checked_exports(
    model: "api.HybridModel", exports: tuple[Exporting, Exporting], verifying: Verifying
) -> tuple[Exporting, Exporting]:
    """Refuse, before any long work, what exporting or verifying would refuse."""
    from hybrid2fmu.exporters.backends import require_exportable
    from hybrid2fmu.verification.verifying import require_amounts

    exports = _runnable(exports[0]), _runnable(exports[1])
    kinds = verifying.original_kind, verifying.reduced_kind
    for one, options, kind in zip((model, None), exports, kinds, strict=True):
        require_exportable(one, **options.arguments())
        if kind == "me" and options.backend != Backend.C:
            raise InputError("only --backend c has Model Exchange. Use it, or leave the kind out.")
    require_amounts(bound=verifying.bound, atol=verifying.atol, rtol=verifying.rtol, timeout=verifying.timeout)
    return exports


def _require_room(
    folder: Path,
    earlier: list[Path],
    model: "api.HybridModel",
    exports: tuple[Exporting, Exporting],
    has_report: bool,
    has_plant: bool,
) -> None:
    """The results that the user asks for replace whatever has their names. The by-products replace only our own."""
    from hybrid2fmu.report.own_files import REPORT_FILES, digest_of, original_digest

    stems = ["original", "projected"] if _may_be_dear_to_step(model) else ["original"]
    suffixes = [".fmu", ".mo"] if exports[0].backend == Backend.MODELICA else [".fmu"]
    names = [stem + suffix for stem in stems for suffix in suffixes]
    names += REPORT_FILES if has_report else ()
    names += ["reduced.mo", f"{_package_name(model)}.mo"] if exports[1].backend == Backend.MODELICA else []
    if has_plant and digest_of(folder / "original.json") not in (model.digest, original_digest(folder)):
        names.append("original.json")
    for path in (folder / name for name in names):
        if path.is_file() and path not in earlier:
            raise InputError(
                f"{path} is not from an earlier build, and this one would overwrite it. Move it, or choose another "
                "folder."
            )


def _following_the_baseline(reducing: Reducing, baseline: Path | None) -> Reducing:
    """A baseline of the paper's method is compared best with a model of that method."""
    from hybrid2fmu.verification.judging.baseline import recorded_method

    if baseline is None or reducing.method is not None:
        return reducing
    method = Method(recorded_method(baseline))
    if method == Method.PAPER and reducing.refine is not False and not reducing.uncertified:
        log.warning("The baseline is of the paper's method, so that is used. --method auto may keep fewer states.")
    return replace(reducing, method=method)


def _with_distinct_names(
    model: "api.HybridModel", small: "api.HybridModel", exports: tuple[Exporting, Exporting]
) -> tuple[Exporting, Exporting]:
    """So that a host can load both FMUs together."""
    from hybrid2fmu.exporters.description import default_identifier
    from hybrid2fmu.model.names import LONGEST

    if not exports[1].name and default_identifier(model) != default_identifier(small):
        return exports
    stem = (exports[1].name or default_identifier(model))[: LONGEST - len("_original")]
    return replace(exports[0], name=f"{stem}_original"), exports[1]


def _exported(model: "api.HybridModel", stem: Path, options: Exporting) -> Path:
    """Export as asked, and return an FMU that runs here."""
    if options.backend == Backend.MODELICA:  # Modelica text cannot run here, so an FMU stands in
        api.export(model, stem.with_suffix(".mo"), **options.arguments())
        options = _runnable(Exporting(name=options.name))
    if options.platform:
        options = replace(options, platform=[*options.platform, "host"])
    return api.export(model, stem.with_suffix(".fmu"), **options.arguments())


def _write_reduced(model: "api.HybridModel", small: "api.HybridModel", folder: Path, options: Exporting) -> Path:
    """Write every file that holds the reduced model, and return its FMU."""
    from hybrid2fmu.exporters.modelica_package import modelica_package

    api.save(small, folder / "reduced.json")
    if options.backend == Backend.MODELICA:
        package = _package_name(model)
        write_text(
            folder / f"{package}.mo", modelica_package(package, small, None if needs_sparse_steps(model) else model)
        )
    return _exported(small, folder / "reduced", options)


def _package_name(model: "api.HybridModel") -> str:
    from hybrid2fmu.exporters.description import default_identifier
    from hybrid2fmu.model.names import LONGEST

    return f"{default_identifier(model)[: LONGEST - len('_package')]}_package"


def _marked_as_failed(small: "api.HybridModel", verdict: "api.Verification") -> "api.HybridModel":
    """An FMU travels without its report, so it must carry a failure in its own description."""
    from hybrid2fmu.model.names import printable

    assert small.reduction is not None
    found = f" The largest errors were: {verdict.plant.errors_in_words}." if verdict.plant else ""
    text = f"FAILED its tests against {Path(verdict.bench.original.path).name}.{found} {verdict.problems[0]}"
    return small.replace(reduction=replace(small.reduction, failed_tests=printable(text)))


def needs_sparse_steps(model: "api.HybridModel") -> bool:
    """Whether only a C FMU can run it."""
    from hybrid2fmu.model.descriptor import regular
    from hybrid2fmu.simulation.sparse_stepping import is_large

    return is_large(regular(model))


def _may_be_dear_to_step(model: "api.HybridModel") -> bool:
    """A large structure needs many sparse solves for each vibration, and a solid mesh has huge factors."""
    mode = model.modes[model.initial_mode]
    is_solid = (mode.A != 0).sum() > _COUPLINGS_IN_A_PLANE * mode.size
    return needs_sparse_steps(model) and bool(is_solid or 2 * (mode.A.diagonal() == 0).sum() >= mode.size)


def _is_affordable(model: "api.HybridModel", small: "api.HybridModel") -> bool:
    """Whether the tests can step the full model."""
    from hybrid2fmu.model.descriptor import regular
    from hybrid2fmu.model.frequency import Response, time_scales
    from hybrid2fmu.simulation.stepping_cost import campaign_seconds

    slowest = max(time_scales(Response(small.modes[name]).poles)[0] for name in small.reachable)
    if _AFFORDABLE_SECONDS < (seconds := campaign_seconds(regular(model), slowest)) < math.inf:
        log.warning("Stepping the full original through the tests would take about %.0f min.", max(seconds / 60, 2))
    return seconds <= _AFFORDABLE_SECONDS


def _runnable(options: Exporting) -> Exporting:
    """``build`` must run what it exports. Where a Python FMU cannot run, a C FMU takes its place."""
    from hybrid2fmu.exporters.python_fmu import runs_here

    if options.backend != Backend.PYTHON or runs_here():
        return options
    log.warning("A Python FMU cannot run on this kind of machine, so --backend c is used.")
    return replace(options, backend=Backend.C)
