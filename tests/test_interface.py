"""The public names, signatures and flags. Run this file to write them out after a change."""

import dataclasses
import inspect
import re
from pathlib import Path

import robustsc as rs
from robustsc.cli import main

PINNED = Path(__file__).parent / "data/interface.txt"


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return re.sub(r"<(function|factory)[^,]*?>(?=[,)])", "...", str(inspect.Signature(parameters)))


def describe(name, value):
    if inspect.ismodule(value):
        for own in value.__all__:
            yield from describe(f"{name}.{own}", getattr(value, own))
        return
    is_callable = (inspect.isroutine(value) and callable(value)) or (
        inspect.isclass(value) and not issubclass(value, Warning)
    )
    yield name + (signature(value) if is_callable else "")
    if not inspect.isclass(value):
        return
    members = {
        own
        for base in value.__mro__
        if base.__module__.startswith("robustsc")
        for own in vars(base)
    }
    members -= (
        {field.name for field in dataclasses.fields(value)}
        if dataclasses.is_dataclass(value)
        else set()
    )
    for own in sorted(own for own in members if not own.startswith("_")):
        yield from describe(f"{name}.{own}", getattr(value, own))
    for table in getattr(value, "schema", ()):
        yield from (f"{name}: {table.name}.{column.name}" for column in table.columns)


def interface():
    flags = {
        f"robustsc {name} {flag}"
        for name, command in main.commands.items()
        for each in command.params
        for flag in each.opts
    }
    return {*describe("rs", rs), *flags}


def test_the_interface_is_as_pinned():
    assert interface() == set(PINNED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted(interface())) + "\n", encoding="utf-8")
