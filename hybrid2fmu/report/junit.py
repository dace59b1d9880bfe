"""A verdict as JUnit XML, for CI servers."""

from hybrid2fmu.model.names import printable
from hybrid2fmu.rendering import render
from hybrid2fmu.verification.verdict import Verification
from hybrid2fmu.writing import PathLike, write_text


def write_junit(verdict: Verification, path: PathLike) -> None:
    """One test case for each scenario. One outside the guarantee counts as skipped."""
    write_text(path, printable(render("report/junit.xml.j2", verdict=verdict)))
