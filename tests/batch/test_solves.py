"""Batches of solves, as a CPU runs them and as an accelerator does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc
from diffchain._base import memory
from diffchain.batch import Runner, chunks, progress, running, solve_each, solves

TRACES = []


@pytest.fixture(params=["in turn", "side by side"])
def mode(request, monkeypatch):
    monkeypatch.setattr(solves, "_takes_turns", lambda device: request.param == "in turn")
    monkeypatch.setattr(chunks, "_CHUNK_SECONDS", 1e9)  # So that no clock sets a chunk's length.
    monkeypatch.setattr(solves, "_QUIET_SECONDS", 0)
    return request.param


@pytest.fixture
def launched(monkeypatch):
    """The form of each chunk that is handed to a device."""
    forms, evaluate = [], solves._evaluate

    def counted(solve, chunking, *rest):
        forms.append(chunking)
        return evaluate(solve, chunking, *rest)

    monkeypatch.setattr(solves, "_evaluate", counted)
    return forms


def root(power, row, column=0.0):
    """By a loop whose length differs from member to member."""
    TRACES.append(power)
    x = row["x"] + column
    steps = jax.lax.while_loop(lambda n: n < x, lambda n: n + 1, 0)
    return {"root": x ** (1 / power), "steps": steps, "pair": row["pair"] * x}


def rows(count):
    return {"x": np.linspace(0.5, 9, count), "pair": np.outer(np.arange(count), [1, 1j])}


def test_one_program_gives_each_member_s_result_for_any_number_of_rows(mode):
    for count in (300, 100, 700, 1):
        TRACES.clear()
        given, found = rows(count), solve_each(root, (2,), rows(count))
        np.testing.assert_allclose(found["root"] ** 2, given["x"])
        np.testing.assert_array_equal(found["steps"], np.ceil(given["x"]))
        np.testing.assert_allclose(found["pair"], given["pair"] * given["x"][:, None])
        assert count == 300 or not TRACES


def test_rows_times_columns_in_strips_of_unequal_length(mode):
    columns = np.linspace(0, 1, 37)
    found = solve_each(root, (3,), rows(20), columns)
    np.testing.assert_allclose(found["root"] ** 3, np.add.outer(rows(20)["x"], columns))
    assert found["pair"].shape == (20, 37, 2)


def test_transfers_to_the_host_grow_with_the_chunks_and_not_with_the_points(
    mode, launched, monkeypatch
):
    transfers, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: transfers.append(1) or fetch(tree))
    # A CPU's first chunk has 4 members and the others 64; an accelerator's have 512.
    for count, expected in {"in turn": {4: 1, 2052: 33}, "side by side": {4: 1, 2052: 5}}[
        mode
    ].items():
        transfers.clear(), launched.clear()
        with jax.transfer_guard_device_to_host("disallow"):  # On a GPU, no other is allowed.
            solve_each(root, (2,), rows(count))
        assert len(transfers) == len(launched) == expected


def determinant(kd):
    return dc.determinant(dc.Chain(dc.Particle(1.5, 0.5), kd), 2.5)


def test_a_bad_member_leaves_the_others_alone(mode):
    found = solve_each(determinant, (), np.array([1.8, -1.0, np.nan, 1.7]))
    assert np.isnan(found[1:3]).all()
    np.testing.assert_allclose(found[[0, 3]], determinant(np.array([1.8, 1.7])), rtol=1e-12)


def hungry(x):  # 80 kB for each member, which sorting forces into memory.
    return jnp.sort(x * jnp.arange(10_000.0))[-1]


@pytest.mark.parametrize("mode", ["side by side"], indirect=True)
def test_a_chunk_fits_the_device_and_shrinks_if_the_device_has_less(mode, launched, monkeypatch):
    monkeypatch.setattr(memory, "_device_memory", lambda: 2**25)
    solve_each(hungry, (), np.arange(300.0))
    assert 2**25 / 16 < 8e4 * launched[0].strips <= 2**25 / 4
    evaluate = solves._evaluate

    def crowded(solve, chunking, *rest):
        if len(launched) > 1 and chunking.strips > 30:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return evaluate(solve, chunking, *rest)

    launched.clear()
    monkeypatch.setattr(solves, "_evaluate", crowded)
    np.testing.assert_array_equal(solve_each(hungry, (), np.arange(300.0)), 9999 * np.arange(300))
    assert launched[0].strips > 30 >= launched[-1].strips


def test_rows_are_prepared_a_chunk_at_a_time_and_only_the_outer_batch_is_counted(mode):
    prepared, counts = [], []

    class Counting(Runner):
        def count(self, done, total):
            counts.append((done, total))

    def prepare(some):
        prepared.append(len(some["x"]))
        return some | {"x": solve_each(root, (2,), some)["root"]}

    with running(Counting()):
        found = solve_each(root, (2,), rows(700), prepare=prepare)
    np.testing.assert_allclose(found["root"] ** 4, rows(700)["x"])
    assert max(prepared) < 700 and counts == [(done, 700) for done in np.cumsum(prepared[1:])]


def test_a_log_hears_at_once_and_then_ever_more_seldom(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.progress_display(True) as display:
        display.announce("Begun")
        for clock[0] in np.arange(0, 100, 0.5):
            display.update(f"{clock[0]:g}")
    assert capsys.readouterr().err.replace("\n", " ") == "Begun 1 3 7 15 31 61 91 99.5 "
