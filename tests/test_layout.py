"""Imports run one way, and the trusted part stands alone."""

import ast
import sys
from graphlib import TopologicalSorter

from tests.samples import ROOT

PACKAGE = ROOT / "hybrid2fmu"
BASE = ["version", "errors", "limits", "digits", "si_units"]
LAYERS = [*BASE, "model", "proof", "threads", "simulation", "certificate"]
WITHIN_REDUCTION = ["policy", "algebra", "findings", "wording", "request", "result", "lmi", "projection", "transforms"]
WITHIN_REDUCTION += ["candidates", "diagnosis", "evidence", "attempts", "untested", "best_effort", "by_runs"]
WITHIN_REDUCTION += ["pipeline", "api"]
LAYERS += [*(f"reduction.{name}" for name in WITHIN_REDUCTION), "reduction.inspection", "writing", "formats.tables"]
LAYERS += [
    "formats.readers",
    "formats.fmu",
    "formats.foreign",
    "formats.native",
    "formats",
    "replacement",
    "rendering",
    "exporters",
    "verification.setup",
]
LAYERS += ["verification.judging", "verification.scenarios", "verification.running", "verification", "report", "cli"]


def imports():
    """What each module imports when it runs, inside functions too."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("[a-z]*.py")}
    graph = {}
    for name, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [node for node in tree.body if "TYPE_CHECKING" not in ast.dump(getattr(node, "test", ast.Pass()))]
        graph[name] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                named = {f"{node.module}.{alias.name}" for alias in node.names}
                graph[name] |= named & paths.keys() or {node.module}
    return graph


def layer(module):
    return max((name for name in LAYERS if f"{module}.".startswith(f"hybrid2fmu.{name}.")), key=len)


def test_imports_point_up_the_layers_and_form_no_circle():
    graph = imports()
    TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        for other in used & graph.keys():
            assert LAYERS.index(layer(other)) <= LAYERS.index(layer(module)), f"{module} imports {other}"


def test_readers_know_nothing_of_models():
    used = set().union(*(others for module, others in imports().items() if layer(module) == "formats.readers"))
    assert {name for name in used if name.startswith("hybrid2fmu.model")} <= {"hybrid2fmu.model.matrices"}


def test_the_proof_imports_only_the_model_numpy_and_scipy():
    graph = imports()
    used = set().union(*(others for module, others in graph.items() if layer(module) == "proof"))
    assert {layer(name) for name in used & graph.keys()} == {"errors", "limits", "model", "proof"}
    assert {name.split(".")[0] for name in used - graph.keys()} - sys.stdlib_module_names == {"numpy", "scipy"}
