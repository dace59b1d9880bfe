"""A verdict as JUnit XML, for CI servers."""

from hybrid2fmu.model.names import printable
from hybrid2fmu.rendering import render
from hybrid2fmu.verification.verdict import Verification
from hybrid2fmu.writing import PathLike, write_text


def write_junit(verdict: Verification, path: PathLike) -> None:
    """Write JUnit XML, with a test case for each scenario. One outside the guarantee counts as skipped.

    Args:
        verdict: What ``verify`` returned.
        path: The file.

    Returns:
        Nothing.

    Raises:
        InputError: The file cannot be written.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        h.export(model, "original.fmu")
        h.export(reduction.model, "reduced.fmu")
        run = h.Scenario([0, 1, 2], [1, 1, 1], ["", "e0", ""])
        h.write_junit(h.verify("original.fmu", "reduced.fmu", scenarios=[run]), "junit.xml")
    """
    write_text(path, printable(render("report/junit.xml.j2", verdict=verdict)))
