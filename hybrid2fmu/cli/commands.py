"""The commands."""

import io
import logging
import os
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import hybrid2fmu as api
from hybrid2fmu.cli import building, jobs
from hybrid2fmu.cli.help import GroupedHelp
from hybrid2fmu.cli.options import (
    Backend,
    DwellTime,
    Exporting,
    InputRanges,
    Json,
    Model,
    Reducing,
    Solver,
    SolverOption,
    Switches,
    Verbose,
    Verifying,
    grid_values,
    input_ranges,
    listed,
    mapping,
    option,
    pairs,
    places,
    rayleigh,
    seconds,
    setting,
    switch_values,
    with_groups,
)
from hybrid2fmu.cli.running import INTERRUPTED, running
from hybrid2fmu.errors import InputError
from hybrid2fmu.report import terminal
from hybrid2fmu.writing import replacing, require_suffix, uninterrupted

log = logging.getLogger(__name__)

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 1 a verification or check failed, 2 bad input, 3 the model cannot be certified.",
)


def _version(asked: bool) -> None:
    if asked:
        print(f"hybrid2fmu {api.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, option("Print the version.", "--version", callback=_version, is_eager=True)] = False,
) -> None:
    """Make a large linear model with switching modes small and fast, with a proven error bound, as an FMU."""


@app.command(cls=GroupedHelp)
@with_groups
def build(
    model: Annotated[Path, typer.Argument(help="A model file, or an FMU to replace.", metavar="MODEL", readable=False)],
    output: Annotated[Path, option("The folder for the results.", "--output", "-o", metavar="DIR")],
    reducing: Reducing,
    exporting: Exporting,
    verifying: Verifying,
    original_backend: Annotated[Backend | None, option("Another backend for the original.")] = None,
    original_fmi: Annotated[int | None, option("Another FMI version for the original.", metavar="2|3")] = None,
    switch: Switches = None,
    ranges: InputRanges = None,
    parameters: Annotated[list[str] | None, option("Set these in the FMU.", metavar="K=1,C=2")] = None,
    at: Annotated[
        list[str] | None, option("Keep a parameter of the FMU, over these values. Repeatable.", metavar="NAME=9,21")
    ] = None,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """The whole job: reduce, export both FMUs, co-simulate them, and report."""
    with running(as_json, verbose) as outcome:
        written = [output / name for name in ("reduced.json", "traces.csv", "original.fmu", "reduced.fmu")]
        jobs.require_distinct([*written, verifying.junit], [model, *(verifying.scenario or ())])
        from hybrid2fmu.formats.fmu.recovery.plant import PlantOptions

        values = pairs(",".join(parameters), "--parameters", setting) if parameters else {}
        told = switch_values(switch or []), input_ranges(ranges or []), values, grid_values(at or [])
        original, plant = building.to_build(model, PlantOptions(*told, verifying.scenario or ()))
        own = (
            exporting
            if original_backend in (None, exporting.backend)
            else Exporting(original_backend or Backend.PYTHON)
        )
        if original_backend is None and own.backend != Backend.C and building.needs_sparse_steps(original):
            log.info("The original is too large for the %s backend, so its FMU is in C.", own.backend.value)
            own = Exporting(Backend.C)
        exports = replace(own, fmi=own.fmi if original_fmi is None else original_fmi), exporting
        reduction, verdict = building.build(original, model, plant, output, reducing, exports, verifying, outcome)
        if not as_json:
            terminal.show_reduction(original, reduction)
            terminal.show_verdict(verdict, is_last=False)
            terminal.show_summary(original, reduction, verdict, output, exporting.backend, verifying.report)


@app.command(cls=GroupedHelp)
@with_groups
def reduce(
    model: Model,
    output: Annotated[Path, option("The reduced model: .json, .toml or .mat.", "--output", "-o", metavar="FILE")],
    reducing: Reducing,
    certificate: Annotated[Path | None, option("Write the certificate here.", metavar="FILE.npz")] = None,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """Reduce a model, with a proven bound on the error."""
    with running(as_json, verbose) as outcome:
        from hybrid2fmu.formats.native.model_writer import require_model_suffix

        require_model_suffix(output)
        jobs.require_distinct([output, certificate], [model])
        require_suffix(certificate or "", ".npz .zip", "a certificate")
        if certificate is not None and reducing.uncertified:
            raise InputError("an uncertified reduction has no certificate. Leave out --certificate.")
        original = api.load(model)
        with ExitStack() as both:  # neither file is replaced unless both can be
            is_sure = certificate is not None and not reducing.best_effort
            draft = both.enter_context(replacing(certificate)) if certificate and is_sure else None
            reduction = jobs.reduced(
                original, partial(api.reduce, original), reducing, output.with_suffix(".growing.csv"), outcome
            )
            if certificate is not None and reduction.certificate is None:
                log.warning("The tolerance is not proved, so there is no certificate to write.")
            elif certificate is not None and draft is None:
                draft = both.enter_context(replacing(certificate))
            if draft is not None and reduction.certificate is not None:
                api.save_certificate(reduction.certificate, draft)
            with uninterrupted():  # or the new model could be left beside the old certificate
                api.save(reduction.model, output)
                both.close()
        if not as_json:
            terminal.show_reduction(original, reduction)


@app.command(cls=GroupedHelp)
@with_groups
def export(
    model: Model,
    output: Annotated[Path, option("The .fmu or .mo file to write.", "--output", "-o", metavar="FILE")],
    exporting: Exporting,
    as_json: Json = False,
) -> None:
    """Export a model, or a reduced one, as an FMU or as Modelica text."""
    with running(as_json) as outcome:
        jobs.require_distinct([output], [model])
        loaded = api.load(model)
        api.export(loaded, output, **exporting.arguments())
        jobs.caution(loaded, exporting)
        outcome.data = {"file": str(output), "statement": loaded.reduction and loaded.reduction.statement()}
        outcome.data["conditions"] = loaded.reduction.conditions(loaded.units) if loaded.reduction else []
        if loaded.reduction and loaded.reduction.failed_tests:
            log.warning("%s", loaded.reduction.failed_tests)
        log.warning("%s", f"Wrote {output}. {outcome.data['statement'] or ''}".rstrip())


@app.command(cls=GroupedHelp)
@with_groups
def verify(
    original: Annotated[Path, typer.Argument(help="Ours, or another tool's.", metavar="ORIGINAL.fmu", readable=False)],
    reduced: Annotated[Path, typer.Argument(help="It records the bounds.", metavar="REDUCED.fmu", readable=False)],
    verifying: Verifying,
    output: Annotated[
        Path | None,
        option(
            "The folder for the report. Default: 'verification', beside REDUCED.fmu.", "--output", "-o", metavar="DIR"
        ),
    ] = None,
    dwell_time: Annotated[
        float | None, option("Default: the dwell time recorded in the reduced FMU.", metavar="SECONDS")
    ] = None,
    pairings: Annotated[
        list[str] | None,
        option(
            "Pair a variable of another tool's FMU with one of ours, or drive it from our modes, as in door=opened or "
            "k=hot:2.5. Repeatable.",
            "--map",
            metavar="THEIRS=OURS",
        ),
    ] = None,
    measure: Annotated[bool, option("Report the error, and judge nothing.", "--measure")] = False,
    as_json: Json = False,
) -> None:
    """Co-simulate two FMUs, hunt for the worst case, and compare it with the bound."""
    with running(as_json) as outcome:
        jobs.require_distinct(
            [verifying.junit, verifying.record_baseline], [original, reduced, *(verifying.scenario or ())]
        )
        verdict = jobs.verified(
            original,
            reduced,
            verifying,
            outcome,
            dwell_time=dwell_time,
            mapping=mapping(pairings or []),
            measure=measure,
        )
        if not as_json:
            terminal.show_verdict(verdict)
        if verifying.report:
            folder = output or reduced.parent / "verification"
            try:
                api.write_report(verdict, folder)
                log.warning("The report is %s", folder / "report.html")
            except InputError as error:
                if output is not None:
                    raise
                log.warning("There is no report: %s Use -o DIR.", error)


@app.command(cls=GroupedHelp)
def simulate(
    model: Model,
    scenario: Annotated[Path, option("The inputs and events.", metavar="FILE.csv")],
    output: Annotated[Path, option("The CSV file to write.", "--output", "-o", metavar="FILE.csv")],
    step: Annotated[float | None, option("Also write a row this often.", metavar="SECONDS")] = None,
    as_json: Json = False,
) -> None:
    """Simulate a model exactly, with no FMU."""
    with running(as_json) as outcome:
        from hybrid2fmu.formats.tables.scenario_file import save_trajectory
        from hybrid2fmu.model.conditions import breaches

        jobs.require_distinct([output], [model, scenario])
        loaded = api.load(model)
        run = api.load_scenario(scenario, loaded)
        trajectory = api.simulate(loaded, run if step is None else run.with_rows_every(step))
        save_trajectory(trajectory, output, loaded)
        outcome.data = {"file": str(output), "rows": len(trajectory.time), "transitions": trajectory.transitions}
        remark = loaded.reduction.statement() if loaded.reduction and not loaded.reduction.certified else ""
        if loaded.reduction and loaded.reduction.certified:
            times = [time for time, _ in trajectory.transitions]
            remark = " ".join(breaches(loaded.reduction, times, run.time[-1] - run.time[0], run.inputs))
        if loaded.fires_itself:
            hint = " --step SECONDS adds rows that show them." * (step is None)
            remark = f"The model took {len(trajectory.transitions)} transitions.{hint} {remark}"
        log.warning("%s", f"Wrote {len(trajectory.time)} rows to {output}. {remark}".rstrip())


@app.command(cls=GroupedHelp)
def inspect(
    model: Model,
    solver: SolverOption = Solver.AUTO,
    dwell_time: DwellTime = "0",
    horizon: Annotated[float | None, option("Bound only runs of at most this length.", metavar="SECONDS")] = None,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """Show sizes, automaton, stability, singular values, and the bound at each order."""
    with running(as_json, verbose) as outcome:
        outcome.data = api.inspect(
            api.load(model), solver=solver.value, dwell_time=seconds(dwell_time), horizon=horizon
        )
        if not as_json:
            terminal.show_inspection(outcome.data)


@app.command(cls=GroupedHelp)
def check(
    model: Model,
    reduced: Annotated[Path, typer.Argument(metavar="REDUCED.json", readable=False)],
    certificate: Annotated[Path, typer.Argument(metavar="CERTIFICATE.npz", readable=False)],
    as_json: Json = False,
) -> None:
    """Prove the bound again from these three files, with no solver."""
    with running(as_json) as outcome:
        original = api.load(model)
        record = api.check(original, api.load(reduced), api.load_certificate(certificate))
        keys = (
            "certified",
            "error_bound",
            "dwell_time",
            "initial_energy",
            "orders",
            "most_transitions",
            "gramian_bound",
            "steps",
            "horizon",
            "offset_power",
            "output_bounds",
            "model_round_off",
            "peak_bounds",
            "input_ranges",
            "parameter_ranges",
        )
        outcome.data = {"passed": True, "statement": record.statement()} | {key: getattr(record, key) for key in keys}
        outcome.data["conditions"] = record.conditions(original.units)
        if not as_json:
            peaks = record.peak_statement(original.units)
            terminal.say(" ".join(filter(None, ["PASSED.", peaks, record.statement()])), "bold green")


@app.command("import", cls=GroupedHelp)
def import_(
    files: Annotated[
        list[Path],
        typer.Argument(
            help=".mat, .mo, .lin, .mtx, .npz, .h5, .csv, .json, .fmu, .sti, .con, .op4, .pch, .matrix", readable=False
        ),
    ],
    output: Annotated[
        Path, option("The model file: .json, or .toml for large ones.", "--output", "-o", metavar="MODEL")
    ],
    name: Annotated[str | None, option("The model's name. Default: the first file's.")] = None,
    modes: Annotated[list[str] | None, option("Names for the modes.", "--modes", "--mode", metavar="A,B")] = None,
    pick: Annotated[list[str] | None, option("Keep only these of the modes found.", metavar="1,3-5")] = None,
    variable: Annotated[
        list[str] | None, option("Use this struct or suffix, or this matrix as in A=K. Repeatable.", metavar="NAME")
    ] = None,
    inputs: Annotated[list[str] | None, option("Keep these inputs, by name or number.", metavar="1,3-5")] = None,
    outputs: Annotated[list[str] | None, option("Keep these outputs, by name or number.", metavar="1,3-5")] = None,
    states_as_outputs: Annotated[bool, option("Take the states as the outputs.", "--states-as-outputs")] = False,
    parameters: Annotated[
        list[str] | None, option("Linearise an FMU at these values. Repeat for more modes.", metavar="K=1,C=2")
    ] = None,
    keep_operating_point: Annotated[
        bool, option("Take and give absolute signals, not deviations.", "--keep-operating-point")
    ] = False,
    drop_states: Annotated[
        list[str] | None, option("Hold these states at their operating values, by name or number.", metavar="5,NAME")
    ] = None,
    ranges: InputRanges = None,
    switch: Switches = None,
    triangles: Annotated[
        str,
        option("Whether a triangular matrix is half of a symmetric one.", metavar="mirror|keep", show_default=False),
    ] = "",
    sample_time: Annotated[
        float | None, option("For discrete-time matrices whose file does not say so.", metavar="SECONDS")
    ] = None,
    load: Annotated[
        list[str] | None, option("An input on a node, or spread over a set. Repeatable.", metavar="NAME=PLACE.DOF")
    ] = None,
    probe: Annotated[
        list[str] | None, option("An output at a node, or the mean of a set. Repeatable.", metavar="NAME=PLACE.DOF")
    ] = None,
    at: Annotated[
        list[str] | None, option("The modes are points of one, at these values of a parameter.", metavar="NAME=9,15,21")
    ] = None,
    mesh: Annotated[Path | None, option("The deck that names the sets of nodes.", metavar="FILE.inp")] = None,
    damping: Annotated[
        str | None, option("Add Rayleigh damping: the ratio, at two frequencies in Hz.", metavar="0.01@100,2000")
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn other tools' files into a model file."""
    from hybrid2fmu.formats.foreign.account import Account

    with running(as_json, verbose=True) as outcome:
        jobs.require_distinct([output], files)
        account = Account()
        model = api.import_model(
            files,
            name=name,
            modes=listed(modes),
            pick=listed(pick),
            variables=variable or (),
            inputs=listed(inputs),
            outputs=listed(outputs),
            states_as_outputs=states_as_outputs,
            parameters=[pairs(text, "--parameters", setting) for text in parameters or ()],
            account=account,
            keep_operating_point=keep_operating_point,
            drop_states=listed(drop_states),
            ranges=input_ranges(ranges or []),
            sample_time=sample_time,
            triangles=triangles,
            loads=places(load or [], "--load"),
            probes=places(probe or [], "--probe"),
            mesh=mesh,
            at=grid_values(at or []),
            damping=rayleigh(damping),
            switches=switch_values(switch or []),
        )
        api.save(model, output)
        outcome.data = {"file": str(output), "modes": {label: mode.size for label, mode in model.modes.items()}}
        outcome.data |= {side: [signal.name for signal in getattr(model, side)] for side in ("inputs", "outputs")}
        outcome.data["switches"] = {one.name: list(one.values) for one in model.switches or ()}
        outcome.data["parameters"] = {one.name: list(one.levels) for one in model.parameters}
        outcome.data |= {"taken": account.taken, "unused": account.unused}
        if not as_json:
            terminal.show_signals(model)
            log.info("%s", "\n".join(account.lines()))


@app.command(cls=GroupedHelp)
def examples(
    folder: Annotated[Path, typer.Argument(help="Where they go.", metavar="DIR")] = Path("models"),
    as_json: Json = False,
) -> None:
    """Write the example models into a folder."""
    with running(as_json) as outcome:
        outcome.data = {"files": jobs.copy_examples(folder)}
        log.warning("The examples are in %s. Start with %s", folder, folder / "battery.toml")


@app.command(cls=GroupedHelp)
def schema() -> None:
    """Print the JSON Schema of the model file, for editors."""
    print((Path(api.__file__).parent / "model.schema.json").read_text(encoding="utf-8"), end="")


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hybrid2fmu")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:  # Clarabel may still be running, and would abort an orderly shutdown
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(INTERRUPTED)
        raise
