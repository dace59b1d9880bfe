"""The Jinja templates, and the filters that keep users' text as text in each target."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from hybrid2fmu.version import __version__

_PACKAGE = Path(__file__).parent
TEMPLATES = _PACKAGE / "templates" if (_PACKAGE / "templates").is_dir() else _PACKAGE.parent / "templates"
"""Inside the package once it is installed, beside it in a checkout."""


def _attribute(text: str) -> Markup:
    """An XML parser turns bare line ends and tabs in an attribute into spaces."""
    return Markup(str(escape(text)).replace("\n", "&#10;").replace("\r", "&#13;").replace("\t", "&#9;"))


def _modelica_string(text: str) -> str:
    escapes = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r", "\t": "\\t"}
    return '"' + "".join(escapes.get(character, character) for character in text) + '"'


def _imported_name(name: str) -> str:
    """As OpenModelica's importFMU spells an FMU's variable."""
    return re.sub("[^A-Za-z0-9]", "_", name)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=jinja2.select_autoescape(["xml.j2", "html.j2"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"attribute": _attribute, "modelica": _modelica_string, "imported": _imported_name}
    environment.globals["version"] = __version__
    return environment


def render(template: str, **context: Any) -> str:
    """Fill in a template. XML and HTML templates escape every value."""
    return _environment().get_template(template).render(**context)


def verbatim(name: str) -> str:
    """A file among the templates that is plain code."""
    return (TEMPLATES / name).read_text(encoding="utf-8")
