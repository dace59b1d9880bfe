"""A Modelica model that mends what OpenModelica's ``importFMU`` makes of one of our C FMUs.

That import passes Integer and Boolean inputs on only at events of the FMU's own, so it loses every change of them.
It passes Real values on at any time. So the FMU takes each such input as a Real too, under a second value reference.
"""

from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.package import Members
from hybrid2fmu.rendering import render

REAL_TRIGGERS = 2**24
"""The first of those value references. It is far above those of all variables."""


def wrapper_file(description: Description) -> str:
    """Its place in the archive, or "" if the FMU has no use for one."""
    is_needed = description.triggers and not description.is_large
    return f"documentation/{description.identifier}_OpenModelica.mo" if is_needed else ""


def wrapper(description: Description) -> Members:
    """The member of the archive, if any."""
    if not (file := wrapper_file(description)):
        return {}
    return {file: render("modelica/imported.mo.j2", d=description, first=REAL_TRIGGERS)}
