import csv
import shutil
from xml.etree import ElementTree

import pytest

import hybrid2fmu as h
from hybrid2fmu.report.figures import bound_by_order
from tests.samples import HOSTILE, gosea_with, hostile_model, random_scenario


@pytest.fixture(scope="module")
def folder(fmu_of, tmp_path_factory):
    """The report on a model full of hostile text, with one scenario that fails."""
    model, folder = hostile_model(), tmp_path_factory.mktemp("report")
    noisy = random_scenario(model, 0)
    scenarios = [h.Scenario(noisy.time, noisy.inputs, noisy.events, f"={HOSTILE}"), h.Scenario([0, 1], [0, 0])]
    verdict = h.verify(
        fmu_of(model), fmu_of(h.reduce(model, 1, solver="iteration").model), scenarios=scenarios, bound=1e-6
    )
    h.write_report(verdict, folder)
    h.write_junit(verdict, folder / "junit.xml")
    return folder


def test_junit(folder):
    suite = ElementTree.parse(folder / "junit.xml").find("testsuite")
    cases = [(case.get("name"), case.find("failure") is not None) for case in suite.iter("testcase")]
    assert cases == [(f"={HOSTILE}", True), ("scenario", False)]
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")


def test_traces_plot_and_worst_case(folder):
    with (folder / "traces.csv").open(newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["scenario"] for row in rows} == {f"'={HOSTILE}", "scenario"}
    assert all(float(row["error.after"]) == float(row["original.after"]) - float(row["reduced.after"]) for row in rows)
    assert (folder / "traces.png").read_bytes().startswith(b"\x89PNG")
    replayed = h.simulate(hostile_model(), h.load_scenario(folder / "worst_case.csv", hostile_model()))
    assert replayed.outputs[-1, 0] == pytest.approx(
        float([row for row in rows if row["scenario"] != "scenario"][-1]["original.after"])
    )


def test_the_page_keeps_text_as_text_and_starts_with_the_verdict(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "<script src" not in page.partition("<script>")[0]
    assert page.index("FAILED") < page.index("The chain of steps") < page.index("Automaton")


@pytest.mark.slow
def test_the_page_in_a_browser(folder):
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
    with playwright.sync_playwright() as driver:
        page, seen = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet.split()).new_page(), []
        for event in ("request", "pageerror", "dialog"):
            page.on(event, lambda thing: seen.append(thing))
        page.goto((folder / "report.html").as_uri())
        assert page.locator(".chart").count() == page.locator(".js-plotly-plot").count() == 8
        assert page.locator("img").count() == 0
        shares = [float(text.split()[0]) for text in page.locator(".chain td:last-child").all_text_contents()]
        assert len(shares) > 1 and sum(shares) == pytest.approx(100, abs=0.2)
        assert page.locator("svg.automaton circle").count() == len(hostile_model().modes)
        assert "<img src=x onerror=alert(1)>" in page.locator("h1").text_content()
        chart = page.locator(".chart").nth(6)
        chart.scroll_into_view_if_needed()
        before, box = (
            chart.evaluate("chart => [...chart.layout.xaxis.range]"),
            chart.locator(".nsewdrag").first.bounding_box(),
        )
        page.mouse.move(box["x"] + 20, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 90, box["y"] + 60, steps=4)
        page.mouse.up()
        page.wait_for_timeout(500)
        assert chart.evaluate("chart => chart.layout.xaxis.range")[1] < before[1]
        assert len(seen) == 1


def test_the_curve_of_bounds_keeps_the_dwell_times_factor_when_nothing_is_dropped():
    reduction = h.reduce(gosea_with(1), 3, dwell_time=2, solver="iteration", refine=False)
    curve = bound_by_order(reduction.model, reduction.record, 0.0)["data"][0]["y"]
    dropped = sum(sum(values[1:]) for values in reduction.singular_values.values())
    assert reduction.certificate.jump_gain > 2
    assert curve[0] == pytest.approx(2 * reduction.certificate.jump_gain**0.5 * dropped)
