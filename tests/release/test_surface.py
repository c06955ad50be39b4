"""Each release's names, parameters, flags and spec keys are still there. Additions are allowed."""

import enum
import json

import pytest
from release import surface
from release.calls import records


def entries(name):
    return [
        pytest.param(key, entry, id=f"{file.parent.name}-{key}")
        for file in records(name)
        for key, entry in json.loads(file.read_text("utf-8")).items()
    ]


class Axis(enum.StrEnum):
    X = "x"


@pytest.mark.parametrize(("path", "released"), entries("names.json"))
def test_a_released_name_takes_the_same_calls(path, released):
    label, name = path.rsplit(".", 1)
    module = surface.MODULES[label]
    assert name in module.__all__
    current = surface.describe(getattr(module, name))
    for part in ("bases", "members"):
        assert set(released.get(part, [])) <= set(current.get(part, []))
    assert released.get("values", {}).items() <= current.get("values", {}).items()
    if "parameters" in released:
        assert not list(surface.broken_calls(released["parameters"], current["parameters"]))
    for method, parameters in released.get("methods", {}).items():
        assert not list(surface.broken_calls(parameters, current["methods"][method])), method


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, new=0, *, c="x", newer=None: 0, False),
        (lambda a, b=1, c="x": 0, False),
        (lambda a, b=1, *, c=Axis.X: 0, False),
        (lambda a, new=0, b=1, *, c="x": 0, True),
        (lambda a, b=2, *, c="x": 0, True),
        (lambda a, *, b=1, c="x": 0, True),
        (lambda a, b=1, *, c="x", new: 0, True),
        (lambda renamed, b=1, *, c="x": 0, True),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(changed, breaks):
    released = surface.parameters(lambda a, b=1, *, c="x": 0)
    assert any(surface.broken_calls(released, surface.parameters(changed))) == breaks


@pytest.mark.parametrize(("command", "released"), entries("flags.json"))
def test_a_released_command_has_its_flags(command, released):
    current = surface.flags(command)
    assert released and released.keys() <= current.keys()
    assert all(current[flag] == short for flag, short in released.items() if short)


@pytest.mark.parametrize("file", records("spec-keys.json"), ids=lambda file: file.parent.name)
def test_a_released_spec_key_keeps_its_default_and_its_choices(file):
    released, current = json.loads(file.read_text("utf-8")), surface.spec_keys()
    for key, entry in released.items():
        assert entry["default"] in (None, current[key]["default"]), key
        assert set(entry["choices"]) <= set(current[key]["choices"]), key
    for key in current.keys() - released.keys():
        in_a_new_table = "." in key and key.rpartition(".")[0] not in released
        assert in_a_new_table or current[key]["default"] is not None, f"{key} is new and required"
