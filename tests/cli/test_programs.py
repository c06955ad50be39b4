"""Programs that a later run loads: it must get what tracing again would give."""

import os
import warnings
import zlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffchain._base import memory as _memory
from diffchain.jobs.process import programs

MATRIX, VECTOR = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -2.0])
traces = []


def solve(matrix, vector, power=1, warn=False):
    traces.append(power)
    if warn:
        warnings.warn("Mind this.", stacklevel=1)
    power = power() if callable(power) else power
    return {"x": jnp.linalg.solve(matrix, vector) ** power, "power": power}


@pytest.fixture
def run(tmp_path):
    """Call `solve` as a new process would, check the result, and say whether it was traced."""

    def call(matrix=MATRIX, vector=VECTOR, **options):
        traces.clear()
        result = programs.Programs(tmp_path)(solve, (matrix, vector), options)
        expected = np.linalg.solve(matrix, vector) ** result["power"]
        np.testing.assert_allclose(result["x"], expected, rtol=1e-6)
        return bool(traces)

    return call


def test_other_numbers_reuse_a_program_and_other_shapes_types_or_options_do_not(run):
    assert run() and not run() and not run(3 * MATRIX, VECTOR[::-1])
    assert run(np.eye(3), np.ones(3))
    assert run(MATRIX.astype(np.float32), VECTOR.astype(np.float32))
    assert run(power=2) and not run(power=2)


def test_other_code_or_settings_do_not_reuse_it(run, monkeypatch):
    assert run()
    monkeypatch.setattr(programs, "_setting", lambda: b"another version")
    assert run()


def test_the_setting_holds_the_flags_of_xla_and_jax(monkeypatch):
    setting = programs._setting.__wrapped__
    before = setting()
    with jax.numpy_rank_promotion("allow"):
        assert setting() != before
    assert setting() == before
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert setting() != before


def test_the_setting_holds_the_count_of_cores_and_not_the_memory(monkeypatch):
    def setting(cores, memory):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores, raising=False)
        monkeypatch.setattr(_memory, "_device_memory", lambda: memory)
        return programs._setting.__wrapped__()

    assert setting({0, 1}, 4e9) == setting({6, 7}, 64e9)
    assert (setting({0, 1}, 4e9) == setting({0}, 4e9)) == (jax.default_backend() != "cpu")


def test_a_program_that_no_longer_fits_is_traced_again(run, monkeypatch):
    assert run()
    for memory, traced in ((1e9, False), (1.0, True)):
        monkeypatch.setattr(_memory, "_device_memory", lambda memory=memory: memory)
        assert run() == traced


def flipped(entry):
    content = bytearray(zlib.decompress(entry))
    content[len(content) // 2] ^= 1
    return zlib.compress(content)


@pytest.mark.parametrize("damage", [lambda entry: b"", lambda entry: entry[:-99], flipped])
def test_a_damaged_entry_is_made_again(run, tmp_path, damage):
    run()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert run() and not run()


def test_one_entry_cannot_pass_for_another(run, tmp_path):
    run(power=2)
    (squares,) = tmp_path.iterdir()
    run(power=3)
    (cubes,) = set(tmp_path.iterdir()) - {squares}
    cubes.write_bytes(squares.read_bytes())
    assert run(power=3)


def test_a_folder_that_is_gone_only_costs_time(run, tmp_path):
    tmp_path.rmdir()
    assert run() and run()


def test_every_run_gets_a_warning_that_tracing_gives(run):
    for _ in range(2):
        with pytest.warns(UserWarning, match="Mind this"):
            run(warn=True)


def test_a_closure_or_an_outer_trace_keeps_nothing(run, tmp_path):
    assert run(power=lambda: 2)
    inner = eqx.filter_jit(lambda: programs.Programs(tmp_path)(solve, (MATRIX, VECTOR), {}))
    np.testing.assert_allclose(inner()["x"], [1, -1])
    assert not list(tmp_path.iterdir())
