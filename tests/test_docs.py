"""The manual says what the product does: its commands and examples run, and its links and tables are current."""

import inspect
import re
import runpy
import shlex
import textwrap
from pathlib import Path

import pytest
import typer

import hybrid2fmu as h
from hybrid2fmu.cli.commands import app
from tests.samples import MODELS, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FUNCTIONS = [name for name in h.__all__ if inspect.isfunction(getattr(h, name))]
COMMANDS = typer.main.get_command(app).commands


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorial_runs(cli, compiler):
    text, shown = read("docs/tutorial.md"), ""
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    for line in lines:
        words = shlex.split(line, comments=True)
        shown += cli(" ".join(words[1:]), status=3 if line.endswith("exits with 3") else 0).output
    assert len(lines) == 8 and Path("junit.xml").is_file()
    assert "a dwell time will work" in shown and "60 reduced to 12" in shown
    assert 0 < float(re.search(r"never to exceed: sway (\S+) mm", shown)[1]) <= 1


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_gives_arguments_result_errors_and_an_example_that_runs(name, cli):
    function = getattr(h, name)
    text, _, example = inspect.getdoc(function).partition("\nExample:\n")
    described = re.findall(r"^    (\w+): ", text.partition("\nReturns:\n")[0], re.MULTILINE)
    assert described == list(inspect.signature(function).parameters) and "\nRaises:\n" in text
    assert f"h.{name}(" in example
    if name == "to_control":
        pytest.importorskip("control")
    cli("examples")
    exec(textwrap.dedent(example), {"h": h})


def test_the_api_page_is_current_and_whole():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert made["page"]() == read("docs/api.md"), "run: python docs/make_api.py"
    assert {*" ".join(made["TOPICS"].values()).split(), "__version__"} == set(h.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_options_exist(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", read(page)):
        target = page.parent / file if file else page
        assert target.is_file(), file
        titles = re.findall(r"^#+ (.*)", read(target), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], anchor
    known = {name for one in COMMANDS.values() for own in one.params for name in own.opts + own.secondary_opts}
    assert set(re.findall(r"(?<![\w-])--[a-z-]+\b", read(page))) <= known | {"--help"}


def test_the_layout_is_that_of_the_tree():
    listed = set(
        re.findall(r"^\| `([a-z/]+)/` \|", read("docs/developing.md").partition("| Beside it")[0], re.MULTILINE)
    )
    package = ROOT / "hybrid2fmu"
    assert listed == {path.parent.relative_to(package).as_posix() for path in package.glob("*/**/__init__.py")}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_ends_in_an_example_that_parses(cli, command):
    example = cli(f"{command} --help").stdout.rpartition("Example:\n")[2].partition(">")[0].split()
    assert example[:2] == ["hybrid2fmu", command]
    COMMANDS[command].make_context(command, example[2:])


def test_the_help_of_build_is_in_groups(cli):
    titles = re.findall(r"^([A-Z][a-z ]+):$", cli("build --help").stdout, re.MULTILINE)
    assert titles[1:6] == ["Common options", "Size", "Conditions of the bound", "Export", "Verification"]


def test_examples_never_overwrite_a_changed_file(cli):
    cli("examples here")
    assert Path("here/battery.mat").read_bytes() == (MODELS / "battery.mat").read_bytes()
    Path("here/oven.toml").write_text("mine")
    assert "is kept" in cli("examples here").output and Path("here/oven.toml").read_text() == "mine"


def test_the_example_matrices_are_what_their_script_writes():
    made, model = runpy.run_path(str(ROOT / "examples" / "make_models.py")), h.load(MODELS / "battery.toml")
    assert abs(made["battery"]()["A_boost"] - model.modes["boost"].A).max() < 1e-12
    (tower,) = h.import_model(MODELS / "tower_braced.mat").modes.values()
    assert abs(made["tower"](3.0)["A"] - tower.A).max() < 1e-9


def test_a_reduction_shows_itself(gosea_reduction):
    named = h.Reduction(gosea_reduction.model.replace(name="<b>"), gosea_reduction.record, [])
    assert repr(named).startswith("Reduction of '<b>', with the states {q1: 2,") and "Proven error bound" in repr(named)
    assert "&lt;b&gt;" in named._repr_html_() and "<td>truncation</td>" in named._repr_html_()
