"""What every FMU holds, whatever its backend."""

import hashlib
import uuid
from collections.abc import Mapping
from typing import Any

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.exporters import dependencies
from hybrid2fmu.exporters.description import Description
from hybrid2fmu.rendering import render
from hybrid2fmu.simulation.sparse_stepping import TOLERANCE
from hybrid2fmu.version import __version__

Members = dict[str, bytes | str]


def fingerprint(members: Mapping[str, bytes | str]) -> uuid.UUID:
    """A GUID that depends only on the content."""
    digest = hashlib.sha256(__version__.encode())
    for name, content in sorted(members.items()):
        digest.update(name.encode() + b"\0" + (content.encode() if isinstance(content, str) else content) + b"\0")
    return uuid.UUID(bytes=digest.digest()[:16], version=5)


def described(description: Description, fmi: int, guid: uuid.UUID, **context: Any) -> Members:
    """The model description, and the page of documentation."""
    context |= {"d": description, "model": description.model, "guid": f"{{{guid}}}", "fmi": fmi}
    context |= {"rounded_up": rounded_up, "tolerance": TOLERANCE}
    context |= {
        "outputs": dependencies.output_unknowns(description),
        "derivatives": dependencies.derivative_unknowns(description),
        "indicators": dependencies.indicator_unknowns(description),
    }
    return {
        "modelDescription.xml": render(f"fmu/modelDescription{fmi}.xml.j2", **context),
        "documentation/index.html": render("fmu/index.html.j2", **context),
    }
