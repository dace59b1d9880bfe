"""The C backend: FMI 2.0 or 3.0, with Model Exchange and Co-Simulation in one file.

A large model stays sparse, and has Co-Simulation only.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import located
from hybrid2fmu.exporters.compiler import Platform, compile_libraries
from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.elimination import BACKWARD_ERROR, eliminations
from hybrid2fmu.exporters.openmodelica import REAL_TRIGGERS, wrapper
from hybrid2fmu.exporters.package import Members, described, fingerprint
from hybrid2fmu.exporters.reference import reference_result
from hybrid2fmu.formats.native.embedded import embed
from hybrid2fmu.model.matrices import Matrix
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.rendering import render, verbatim
from hybrid2fmu.simulation import crossing, run, sparse_crossing, sparse_stepping
from hybrid2fmu.simulation.sparse_poles import longest_step
from hybrid2fmu.simulation.stepping import TERMS, Flow, balancing_scale

_CORE = ("kernel.h", "instance.h", "parameters.h", "ranges.h", "events.h", "stepping.h", "variables.h", "snapshot.h")
_CACHE_BYTES = 2**29
_INTEGRATOR = {
    "TOLERANCE": sparse_stepping.TOLERANCE,
    "TERMS": sparse_stepping.TERMS,
    "EASY_TERMS": sparse_stepping.EASY_TERMS,
    "HALVINGS": sparse_stepping.HALVINGS,
    "ATTEMPTS": sparse_stepping.ATTEMPTS,
    "N_NODES": len(sparse_stepping.NODES),
    "BACKWARD_ERROR": BACKWARD_ERROR,
    "SHORTEST": sparse_crossing.SHORTEST,
    "PARTS_OF_LONGEST": sparse_crossing.PARTS_OF_LONGEST,
}
_OWN_STEPS = {
    "VALUE_NOISE": run.VALUE_NOISE,
    "TIME_NOISE": run.TIME_NOISE,
    "INSTANT": run.INSTANT,
    "TIMER_SLACK": run.TIMER_SLACK,
    "MOST_IDLE": run.MOST_IDLE,
    "MOST_IN_STEP": run.MOST_IN_STEP,
    "MOST_IN_STEP_TEXT": f'"{run.MOST_IN_STEP:,}"',
    "MOST_SAMPLES": run.MOST_SAMPLES,
    "UNKNOWN_SUCCESSOR": f'"{run.UNKNOWN_SUCCESSOR}"',
    "SERIES_TERMS": TERMS,
    "MOST_TRIES": crossing.MOST_TRIES,
}


@dataclass(frozen=True)
class Table:
    """A matrix in compressed rows, as the bodies of three C arrays."""

    starts: str
    columns: str
    values: str


def _listed(numbers: Iterable[object]) -> str:
    """C forbids an empty array, so every one ends in a spare zero."""
    words = [*map(repr, numbers), "0"]
    return textwrap.indent(",\n".join(", ".join(words[at : at + 8]) for at in range(0, len(words), 8)), "    ")


def _table(matrix: Matrix) -> Table:
    rows = sparse.csr_array(matrix)
    return Table(*(_listed(part.tolist()) for part in (rows.indptr, rows.indices, rows.data)))


def _on_one_pattern(matrices: Sequence[Matrix]) -> list[Matrix]:
    """Each with an entry wherever any of them has one, so that only their values differ."""
    rows = [sparse.csr_array(matrix) for matrix in matrices]
    if len(rows) == 1:
        return rows
    pattern = sparse.csr_array(sum(map(abs, rows)))
    pattern.sort_indices()
    places = pattern.tocoo().coords
    values = [own[places] if pattern.nnz else pattern.data for own in rows]
    return [sparse.csr_array((own, pattern.indices, pattern.indptr), pattern.shape) for own in values]


def _stepping_files(description: Description) -> list[str]:
    prefix = "sparse_" * description.is_large
    if description.model.sample_time:
        return ["flow.h", "guards.h", "samples.h"]
    return [f"{prefix}flow.h", *["guards.h", f"{prefix}crossing.h", "own_steps.h"] * description.model.fires_itself]


def _constants(description: Description) -> dict[str, object]:
    """Those of the Python simulator that this model's C code needs."""
    model, constants = description.model, dict[str, object](_INTEGRATOR if description.is_large else {})
    if model.fires_itself or model.sample_time:
        constants |= _OWN_STEPS | {"TIME_UNIT": description.time_unit}
    return constants | ({"SAMPLE_TIME": model.sample_time} if model.sample_time else {})


def _levels(description: Description, shortest: float) -> int:
    """Enough doublings to pass any likely step of an importer. A longer one is taken in parts."""
    return min(max(math.frexp(description.stop_time / shortest)[1] + 10, 10), 64)


def c_fmu(model: HybridModel, fmi: int, platforms: Sequence[Platform], name: str | None) -> Members:
    """The members of the archive."""
    description = Description(model, with_states=True, name=name)
    members = embed(model)
    model = description.model
    main = f"fmi{fmi}.c"
    sources = {file: verbatim(f"c/{file}") for file in (*_CORE, *_stepping_files(description), main)}
    guid = fingerprint({**members, **sources, "name": description.identifier})
    tables, scales, plans, blends = {}, [], [], []
    for number, (mode, corners) in enumerate(zip(description.linear_modes, description.linear_corners, strict=True), 1):
        dynamics = _on_one_pattern(
            [sparse.hstack([sparse.csr_array(one.A), sparse.csr_array(one.B)]) for one in corners]
        )
        readouts = _on_one_pattern([np.hstack([one.C, one.D]) for one in corners])
        tables[f"dynamics_{number}"], tables[f"readout_{number}"] = _table(dynamics[0]), _table(readouts[0])
        values = [[ours.data, theirs.data] for ours, theirs in zip(dynamics, readouts, strict=True)]
        if mode.E is not None:
            tables[f"mass_{number}"] = _table(mode.E)
        if description.is_large:
            with located(f"mode {list(model.modes)[number - 1]!r}"):
                own = eliminations(corners, description.stop_time / 100)
            plans.append(own[0])
            values = [[*parts, plan.values] for parts, plan in zip(values, own, strict=True)]
        else:
            scales.append(_listed(balancing_scale(mode.explicit[0]).tolist()))
        if model.parameters:
            blends.append((sum(map(len, values[0])), _listed(np.concatenate([*chain(*values)]).tolist())))
    for number, step in enumerate(model.transitions, 1):
        if step.reset is not None:
            tables[f"reset_{number}"] = _table(step.reset)
    for number, (rule, terms) in enumerate(
        zip(chain(*description.rules), chain(*description.guard_terms), strict=True), 1
    ):
        tables[f"guard_{number}"] = _table(np.array([terms] if model.parameters else [rule.row, rule.rate]))
    has_ladder = model.fires_itself and not (model.sample_time or description.is_large)
    shortest = [
        min(crossing.shortest_step(Flow(*corner.explicit)) for corner in mode.corners or [mode])
        for mode in model.modes.values()
        if has_ladder
    ]
    one_step = 8 * len(model.modes) * model.size * (model.size + 2 * (len(model.inputs) + model.has_offsets))
    if plans:
        one_step = sum(8 * len(plan.order) + 16 * int(plan.factor_starts[-1]) for plan in plans)
    sources["model.h"] = render(
        "c/model.h.j2",
        d=description,
        guid=f"{{{guid}}}",
        tables=tables,
        scales=scales,
        plans=[{key: _listed(part.tolist()) for key, part in vars(plan).items()} for plan in plans],
        longest_steps=_listed(min(1e300, *map(longest_step, own)) for own in description.linear_corners if plans),
        factorised=[len(plan.order) for plan in plans],
        blends=blends,
        constants=_constants(description),
        shortest_steps=shortest,
        levels=_levels(description, min(shortest)) if shortest else 0,
        nodes=_listed(sparse_stepping.NODES.tolist()),
        initial_state=_listed(description.padded_initial_state.tolist()),
        input_starts=_listed(description.input_starts),
        nominals=_listed(state.nominal for state in description.states),
        slots=min(8, max(2, _CACHE_BYTES // one_step)),
        real_triggers=REAL_TRIGGERS,
        most_events=limits.EVENTS_PER_STEP,
    )
    for target, binary in compile_libraries(sources, main, platforms, fmi).items():
        members[f"binaries/{target.folder(fmi)}/{description.identifier}{target.suffix}"] = binary
    members |= {f"sources/{file}": text for file, text in sources.items()}
    members["sources/buildDescription.xml"] = render("c/buildDescription.xml.j2", d=description, fmi=fmi, source=main)
    members |= wrapper(description) if fmi == 2 else {}
    return members | reference_result(description) | described(description, fmi, guid, source=main)
