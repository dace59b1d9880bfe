"""List what programs can rely on: python -m tests.public_api > tests/released/api-COMMIT.json"""

import dataclasses
import inspect
import json
import re
from importlib import import_module

import typer

import hybrid2fmu as h


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with no constructor of its own
        return []
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in parameters]


def attributes(kind):
    """Those of the class, its fields, and those that its constructor sets."""
    names = set(dir(kind)) - set(dir(ValueError))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    elif inspect.isfunction(kind.__init__):
        for targets in re.findall(r"^\s*(self\.[^=(\n]+?) = ", inspect.getsource(kind.__init__), re.MULTILINE):
            names |= set(re.findall(r"self\.(\w+)", targets))
    return sorted(name for name in names if not name.startswith("_"))


def listing():
    """The signature of each function, class and method by its dotted name. Other names have None."""
    found = {}
    for name in h.__all__:
        thing = getattr(h, name)
        found[name] = signature(thing) if callable(thing) else None
        for attribute in attributes(thing) if isinstance(thing, type) else ():
            member = getattr(thing, attribute, None)
            found[f"{name}.{attribute}"] = signature(member) if inspect.isroutine(member) and callable(member) else None
    app = inspect.getmodule(import_module("hybrid2fmu.cli").main).app
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            found |= {f"{name} {flag}": None for flag in option.opts + option.secondary_opts if flag.startswith("-")}
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in listing().items()) + "\n}")
