"""Decks with constraints, shells and rings, against what CalculiX itself prints for them."""

import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hybrid2fmu as h
from hybrid2fmu.formats.foreign.faces import face_areas

pytestmark = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not on the path")

STEEL = "*MATERIAL, NAME=S\n*ELASTIC\n210e9, 0.3\n*DENSITY\n7800\n*CONDUCTIVITY\n50\n*SPECIFIC HEAT\n450\n"
SOLID, SHELL = "*SOLID SECTION, ELSET=ALL, MATERIAL=S\n", "*SHELL SECTION, ELSET=ALL, MATERIAL=S\n0.005\n"
BEAM = "*BEAM SECTION, ELSET=ALL, MATERIAL=S, SECTION=RECT\n0.01, 0.02\n0, 0, 1\n"
CLAMPED, COLD = "*BOUNDARY\nROOT, 1, 3\n", "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNODES, 0\n"
STORED, STORED_HEAT = "*FREQUENCY, SOLVER=MATRIXSTORAGE\n", "*HEAT TRANSFER, SOLVER=MATRIXSTORAGE\n1., 1.\n"
RING, MIDDLES = [(0, 0), (2, 0), (2, 2), (0, 2)], [(1, 0), (2, 1), (1, 2), (0, 1)]
BRICK = [(*one, z) for z in (0, 2) for one in RING]
PLACES = {
    "C3D8": BRICK,
    "C3D20R": BRICK + [(*one, z) for z in (0, 2) for one in MIDDLES] + [(*one, 1) for one in RING],
    "B31": [(0, 0, 0), (2, 0, 0)],
    "B32": [(0, 0, 0), (1, 0, 0), (2, 0, 0)],
    **dict.fromkeys(("S4", "CAX4"), tuple((*one, 0) for one in RING)),
    "S8": [(*one, 0) for one in RING + MIDDLES],
}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mesh(kind, length=4, width=1):
    """A bar of elements along x. The nodes of its ends are the sets ROOT and END, and those of END come first."""
    cells = product(range(length), range(width), range(width))
    elements = [[(x + 2 * i, y + 2 * j, z + 2 * k) for x, y, z in PLACES[kind]] for i, j, k in cells]
    number = {place: k for k, place in enumerate(sorted({place for own in elements for place in own}, reverse=True), 1)}
    lines = [
        "*NODE, NSET=NODES",
        *(f"{k}, {0.1 + 0.05 * x:g}, {0.01 * y:g}, {0.01 * z:g}" for (x, y, z), k in number.items()),
    ]
    lines.append(f"*ELEMENT, TYPE={kind}, ELSET=ALL")
    for k, places in enumerate(elements, 1):
        nodes = [str(number[place]) for place in places]
        lines += [", ".join([str(k), *nodes[:15]]), *[", ".join(nodes[15:])] * (len(nodes) > 15)]
    for name, end in (("ROOT", 0), ("END", 2 * length)):
        lines += [f"*NSET, NSET={name}", *(f"{k}," for place, k in number.items() if place[0] == end)]
    return "\n".join(lines) + "\n" + STEEL


def run(job, model, step):
    Path(f"{job}.inp").write_text(f"{model}*STEP\n{step}*END STEP\n")
    subprocess.run(["ccx", job], check=True, capture_output=True)
    return f"{job}.dof"


def printed(model, step, dof):
    """What CalculiX gives at node 1."""
    run("static", f"{model}*NSET, NSET=ONE\n1\n", f"{step}*NODE PRINT, NSET=ONE\n{'NT' if dof == 11 else 'U'}\n")
    return float(Path("static.dat").read_text().split()[-1 if dof == 11 else dof - 4])


def imported(model, step=STORED, place="1.3", **options):
    options |= {"damping": (0.02, 50, 1000)} if step == STORED and "damping" not in options else {}
    return h.import_model(run("part", model, step), loads={"f": place}, probes={"y": place}, **options)


def gain(model):
    (mode,) = model.modes.values()
    return -(mode.C @ spsolve(sparse.csc_array(mode.A), mode.B[:, 0])).item()


FREE_NODES = "*NODE\n901, 0.6, 0, 0\n902, 0, 0, 0\n"
STRUCTURES = {
    "reduced integration": mesh("C3D20R", width=2) + SOLID + CLAMPED,
    "equation": mesh("C3D8") + SOLID + CLAMPED + "*EQUATION\n3\n1, 3, 2., 2, 3, -1.5,\n3, 3, -0.5\n",
    "rigid body": mesh("C3D8") + SOLID + CLAMPED + FREE_NODES + "*RIGID BODY, NSET=END, REF NODE=901, ROT NODE=902\n",
    "distributing": mesh("C3D8")
    + SOLID
    + CLAMPED
    + "*NODE\n901, 0.6, 0, 0\n*ELEMENT, TYPE=DCOUP3D, ELSET=ONE\n99, 901\n"
    "*DISTRIBUTING COUPLING, ELSET=ONE\n1, 3.\n2, 1.\n",
    "linear shell": mesh("S4") + SHELL + "*BOUNDARY\nROOT, 1, 6\n",
    "quadratic shell": mesh("S8") + SHELL + "*BOUNDARY\nROOT, 1, 6\n",
    "shell with an equation": mesh("S4") + SHELL + "*BOUNDARY\nROOT, 1, 6\n*EQUATION\n2\n1, 3, 1., 2, 3, -1.\n",
    "linear beam": mesh("B31") + BEAM + "*BOUNDARY\nROOT, 1, 6\n",
    "quadratic beam": mesh("B32") + BEAM + "*BOUNDARY\nROOT, 1, 6\n",
    "ring": mesh("CAX4") + SOLID + "*BOUNDARY\nROOT, 1, 2\n",
}


@pytest.mark.parametrize("case", STRUCTURES)
def test_the_steady_gain_is_calculixs_static_answer(case):
    model, dof = STRUCTURES[case], 2 if case == "ring" else 3
    known = printed(model, f"*STATIC\n*CLOAD\n1, {dof}, 1.\n", dof)
    assert gain(imported(model, place=f"1.{dof}")) == pytest.approx(known, rel=1e-5)


@pytest.mark.parametrize("kind", ["CAX4", "C3D20R", "S4"])
def test_the_thermal_resistance_is_calculixs_steady_answer(kind):
    model = mesh(kind) + (SHELL if kind == "S4" else SOLID) + COLD + "*BOUNDARY\nROOT, 11, 11\n"
    known = printed(model, "*HEAT TRANSFER, STEADY STATE\n1., 1.\n*CFLUX\n1, 11, 1.\n", 11)
    assert gain(imported(model, STORED_HEAT, "1.11")) == pytest.approx(known, rel=1e-4)


@pytest.mark.parametrize("kind", ["C3D8", "C3D20R"])
def test_walls_films_and_sources_give_the_steady_state_that_outputs_count_from(kind, caplog):
    model = mesh(kind) + SOLID + COLD + "*BOUNDARY\nROOT, 11, 11, 350.\n"
    loads = "*FILM\nALL, F2, 293., 40.\n4, F4, 250., 500.\n*CFLUX\n2, 11, 3.\n*DFLUX\n3, S3, 900.\n"
    assert not imported(model, STORED_HEAT + loads, "1.11").has_offsets
    assert "rises over the deck's own steady state" in caplog.text
    (mode,) = imported(model, STORED_HEAT + loads, "1.11", keep_operating_point=True).modes.values()
    assert mode.output_offset == pytest.approx(printed(model, f"*HEAT TRANSFER, STEADY STATE\n1., 1.\n{loads}", 11))


@pytest.mark.parametrize(("count", "face", "shares"), [(4, 1, [1 / 6] * 3), (10, 1, [0] * 3 + [1 / 6] * 3)])
def test_a_triangles_nodes_share_its_area(count, face, shares):
    corners = np.vstack([np.zeros(3), np.eye(3)])
    middles = [(corners[a] + corners[b]) / 2 for a, b in ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))]
    areas = face_areas(range(count), face, dict(enumerate([*corners, *middles])))
    assert list(areas.values()) == pytest.approx(shares, abs=1e-14)


@pytest.mark.parametrize(
    ("more", "step", "options", "words"),
    [
        (CLAMPED + "*MPC\nPLANE, 2, 3, 4, 1\n", STORED, {"place": "1.1"}, r"\*MPC \(line \d+ of part.inp\) has elim"),
        (CLAMPED + "*TRANSFORM, NSET=END\n0, 1, 0, 1, 0, 0\n", STORED, {}, r"directions of its own, by \*TRANSFORM"),
        ("*DAMPING, ALPHA=0, BETA=1e-4\n" + CLAMPED, STORED, {"damping": None}, r"\*DAMPING .* does not store"),
        (
            COLD + "*PHYSICAL CONSTANTS, ABSOLUTE ZERO=-273, STEFAN BOLTZMANN=5.67e-8\n",
            STORED_HEAT + "*RADIATE\n4, R4, 0., 1.\n",
            {},
            "Radiation is not",
        ),
        (
            COLD,
            STORED_HEAT + "*DFLUX\nALL, BF, 1.\n*FILM\n4, F4, 0., 5.\n",
            {"place": "1.11", "keep_operating_point": True},
            "BF is none",
        ),
    ],
)
def test_what_is_not_followed_is_refused_by_name(more, step, options, words):
    with pytest.raises(h.InputError, match=words):
        imported(mesh("C3D8") + more + SOLID if "DAMPING" in more else mesh("C3D8") + SOLID + more, step, **options)


def test_an_unknown_keyword_and_a_steady_step_beside_an_old_capacity_are_refused():
    model = mesh("C3D8") + SOLID + COLD + "*BOUNDARY\nROOT, 11, 11\n"
    imported(model, STORED_HEAT, "1.11")
    with pytest.raises(h.InputError, match="the option STEADY STATE"):
        imported(model, STORED_HEAT.replace("STORAGE", "STORAGE, STEADY STATE"), "1.11")
    with pytest.raises(h.InputError, match=r"\*NEW IDEA \(line \d+ of part.inp\) is not known"):
        imported(model + "*New idea\n", STORED_HEAT, "1.11")


def test_a_nested_include_counts_from_the_jobs_folder():
    Path("mesh").mkdir()
    Path("mesh/all.inp").write_text("*INCLUDE, INPUT=mesh/inner.inp\n")
    Path("mesh/inner.inp").write_text(mesh("C3D8"))
    whole = gain(imported(mesh("C3D8") + SOLID + CLAMPED, place="END.3"))
    assert gain(imported("*INCLUDE, INPUT=mesh/all.inp\n" + SOLID + CLAMPED, place="END.3")) == whole


def test_a_free_body_keeps_its_rigid_motions_and_is_proved():
    model = imported(mesh("C3D8", 6) + SOLID, place="END.3", damping=(0.02, 300, 3000))
    reduction = h.reduce(model)
    assert h.check(model, reduction.model, reduction.certificate).certified and 6 < reduction.model.size < 20
    # A force at the end of a free bar meets a quarter of its mass, and Rayleigh's a M brakes that.
    mass, drag = 7800 * 0.6 * 0.02**2 / 4, 2 * 0.02 * 2 * np.pi * 300 * 3000 / 3300
    ends = h.simulate(reduction.model, h.Scenario([0, 0.5, 0.6], [1, 1, 1])).outputs[1:, 0]
    assert np.diff(ends) / 0.1 == pytest.approx(1 / mass / drag, rel=0.01)
