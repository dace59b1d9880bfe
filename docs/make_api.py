"""Make api.md from the docstrings of the public names: python docs/make_api.py"""

import inspect
import re
import textwrap
from pathlib import Path

import hybrid2fmu as h

TOPICS = {
    "Models": "load save import_model from_state_space to_control to_scipy "
    "HybridModel Mode Transition Signal Switch Parameter ModeOutput",
    "Reducing": "reduce inspect check save_certificate load_certificate Reduction ReductionRecord Certificate",
    "Exporting": "export",
    "Simulating": "simulate load_scenario save_scenario Scenario Trajectory",
    "Verifying": "verify assert_verified write_report write_junit Verification ScenarioResult",
    "Errors": "Hybrid2FmuError InputError CertificationError CheckError",
}
HEAD = """# Python API

This page is made from the docstrings by `docs/make_api.py`. The public API is what `hybrid2fmu.__all__` lists, and the
submodules are not part of it. Progress goes to the logger `hybrid2fmu`. The examples assume `import hybrid2fmu as h`,
and a folder `models` such as `hybrid2fmu examples models` writes.
"""


def signature(name: str) -> str:
    """Without the annotations, which the arguments' descriptions put in words."""
    thing = getattr(h, name)
    if isinstance(thing, type) and issubclass(thing, Exception):
        return f"class {name}({', '.join(base.__name__ for base in thing.__bases__)})"
    whole = inspect.signature(thing)
    bare = [one.replace(annotation=one.empty) for one in whole.parameters.values()]
    text = name + str(whole.replace(parameters=bare, return_annotation=whole.empty))
    return textwrap.fill(text, 116, subsequent_indent="    ")


def markdown(docstring: str) -> str:
    text, _, example = docstring.replace("``", "`").partition("\nExample:\n")
    text = re.sub(r"\nArgs:\n", "\n", text)
    text = re.sub(r"\n(Returns|Raises):\n    (?=\w+Error: )", r"\n**\1**\n\n    ", text)
    text = re.sub(
        r"\nReturns:\n    (.*(?:\n    .*)*)", lambda m: "\n**Returns:** " + m[1].replace("\n    ", "\n"), text
    )
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE).replace("\n        ", "\n  ")
    return text.strip() + (f"\n\n```python\n{textwrap.dedent(example)}\n```" if example else "")


def members(kind: type) -> list[str]:
    """The first line of each public property and method of a class."""
    found = {name: inspect.getdoc(member) for name, member in vars(kind).items() if not name.startswith("_")}
    own = [name for name, member in vars(kind).items() if hasattr(member, "__get__") and found.get(name)]
    return [f"- `{name}`: {found[name].splitlines()[0].replace('``', '`')}" for name in own]


def page() -> str:
    parts = [HEAD.rstrip()]
    for topic, names in TOPICS.items():
        parts.append(f"## {topic}")
        for name in names.split():
            thing = getattr(h, name)
            parts += [f"### `{name}`", f"```text\n{signature(name)}\n```", markdown(inspect.getdoc(thing))]
            parts.append("\n".join(members(thing)) if isinstance(thing, type) else "")
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
