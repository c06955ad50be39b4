"""Results print as tables."""

import dataclasses
import inspect
import typing
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc
from diffchain._base.table import Printed


def merits(values, statuses=0):
    values = jnp.asarray(values)
    statuses = jnp.broadcast_to(jnp.asarray(statuses, jnp.int32), values.shape)
    return dc.Merit(statuses, jnp.full_like(values, 1e-12), values)


def cells(result):
    return [line.split() for line in repr(result).splitlines()]


def test_every_result_of_a_public_function_prints_by_the_one_mechanism():
    functions = [f for name in dc.__all__ if not inspect.isclass(f := getattr(dc, name))]
    returned = {typing.get_type_hints(function)["return"] for function in functions}
    results = [kind for kind in returned if dataclasses.is_dataclass(kind)]
    assert dc.Design in results and dc.Reflection in results
    assert not [kind for kind in results if kind.__repr__ is not Printed.__repr__]


def test_one_result_names_its_status():
    assert repr(merits(0.25)) == "Merit: OK (error 1.0e-12)\n  value  0.25"


def test_a_failed_result_gives_the_cause_and_no_number():
    text = repr(merits(0.25, dc.Status.TOO_LOSSY))
    assert text.startswith("Merit: TOO_LOSSY\n  Failed") and "0.25" not in text
    assert dc.Status.TOO_LOSSY.message in " ".join(text.split())


def test_only_found_modes_are_listed():
    chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), 1.8)
    modes = dc.guided_modes(chain)
    _, header, *rows = cells(modes)
    assert header[:2] == ["slot", "beta_d"] and len(rows) == modes.found.sum() < len(modes.found)
    assert [float(row[1]) for row in rows] == pytest.approx(modes.beta_d[modes.found], 1e-5)
    assert "No mode is guided." in repr(dc.guided_modes(dc.Chain(chain.particle, 4.0)))


def test_a_long_batch_is_summarised_and_counts_the_failures_that_it_leaves_out():
    statuses = np.where(np.arange(1000) == 500, dc.Status.INACCURATE, 0)
    batch = merits(np.where(statuses, np.nan, np.arange(1000)), statuses)
    lines = cells(batch)
    assert repr(batch).startswith("Merit [1000]: 999 OK, 1 INACCURATE") and len(lines) < 20
    assert (
        ["value", "0", "to", "999"] in lines
        and ["..."] in lines
        and lines[-1] == ["999", "OK", "999"]
    )


def test_a_batch_marks_its_failed_member():
    lines = cells(merits([[1.0, np.nan]], [[0, dc.Status.MODE_LOST]]))
    assert lines[-2:] == [["0,0", "OK", "1"], ["0,1", "MODE_LOST"]]


def test_the_notebook_s_table_is_escaped_and_holds_the_same_cells():
    design = dc.Design(
        {"<r>": 2.0}, 0.5, 1.0, dc.StopReason.BLOCKED, "a < b", ("<r>",), np.ones(3), {}, 4
    )
    page = ElementTree.fromstring(design._repr_html_())
    assert [p.text for p in page.iter("p")][1] == "Failed. a < b"
    assert [[cell.text for cell in row] for row in page.iter("tr")] == cells(design)[2:]
    assert cells(design)[-1] == ["<r>", "2", "reached"]


def test_what_is_no_result_prints_its_structure():
    merit, texts = merits([0.25, 0.5]), []
    jax.jit(lambda merit: texts.append(repr(merit)))(merit)
    others = [
        jax.eval_shape(lambda: merit),
        jax.tree.map(lambda _: 0, merit),
        jax.tree.map(lambda _: None, merit),
        jax.tree.map(np.shape, merit),
        jax.tree.map(lambda leaf: leaf + 100, merit),
        jax.grad(lambda merit: merit.value.sum(), allow_int=True)(merit),
    ]
    assert all(text.startswith("Merit(") for text in texts + list(map(repr, others)))
    assert all(other._repr_html_().startswith("<pre>Merit(") for other in others)


def test_a_known_result_prints_inside_jit():
    merit, texts = merits(0.25), []
    jax.jit(lambda: texts.append(repr(merit)))()
    assert texts == [repr(merit)]
