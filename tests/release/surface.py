"""The public names, their parameters, the commands' flags and a spec's keys, as plain data."""

import contextlib
import enum
import inspect
import io
import os
import re
import runpy
import sys
import typing
from unittest import mock

import pydantic

import diffchain.plot
from diffchain.spec.tables import Tables

MODULES = {"diffchain": diffchain, "diffchain.plot": diffchain.plot}
# Its documentation makes the other fields, and so the constructor, private.
OPAQUE = {"HalfChain": ["chain", "status"]}


def shown(default):
    """A subclass of str counts as the text that it equals."""
    return str.__repr__(default) if isinstance(default, str) else repr(default)


def parameters(function):
    """[name, kind, default] of each parameter. The default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The public fields, properties and methods that the package gives a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("diffchain")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    bases = [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]
    if issubclass(thing, BaseException):
        return {"bases": bases}
    if issubclass(thing, enum.Enum):
        # A text value is a message, which may be reworded.
        values = {m.name: m.value if isinstance(m.value, int) else None for m in thing}
        return {"bases": bases, "values": values, "members": members(thing)}
    if thing.__name__ in OPAQUE:
        found = members(thing)
        return {"members": [name for name in OPAQUE[thing.__name__] if name in found]}
    methods = {name: getattr(thing, name, None) for name in members(thing)}
    return {
        "bases": bases,
        "parameters": parameters(thing),
        "members": list(methods),
        "methods": {name: parameters(m) for name, m in methods.items() if callable(m)},
    }


def broken_calls(released, current):
    """Why a call that fits the `released` parameters might not mean the same with `current`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind != kind and (kind, new_kind) != ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            yield f"{name} was {kind} and is {new_kind}"
        if kind.startswith("POSITIONAL") and new_place != place:
            yield f"{name} has moved"
        if default is not None and new_default != default:
            yield f"the default of {name} was {default} and is {new_default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


def flags(command):
    """The options that `diffchain COMMAND --help` lists, each with its short form if it has one."""
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["diffchain", *command.split(), "--help"]),
        mock.patch.dict(os.environ, COLUMNS="200"),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("diffchain", run_name="__main__")
    text = re.sub(r"\x1b\[[0-9;]*m", "", printed.getvalue())
    return dict(re.findall(r"^[^\w-]*(--[a-z-]+)(?: +(-[a-z])\b)?", text, re.MULTILINE))


def spec_keys(table=Tables, prefix=""):
    """Each table and key of a spec, with its default (None if it has none) and its choices."""
    found = {}
    for name, field in table.model_fields.items():
        kinds = filter(inspect.isclass, (field.annotation, *typing.get_args(field.annotation)))
        inner = next((kind for kind in kinds if issubclass(kind, pydantic.BaseModel)), None)
        default = None if field.is_required() else "a table" if inner else shown(field.default)
        found[prefix + name] = {"default": default, "choices": choices(table, name)}
        if inner:
            found |= spec_keys(inner, f"{prefix}{name}.")
    return found


def choices(table, key):
    """The words that a key takes, as its refusal of another word lists them."""
    try:
        table.model_validate({key: "?"})
    except pydantic.ValidationError as refusal:
        message = " ".join(error["msg"] for error in refusal.errors() if error["loc"] == (key,))
        if listed := re.search(r"not one of (.*?)\. ", message):
            return re.findall(r'"(.*?)"', listed[1])
    return []
