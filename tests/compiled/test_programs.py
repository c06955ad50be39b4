"""Programs that a later run loads: it must get what tracing again would give."""

import os
import sys
import types
import warnings
import zlib
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc
from diffchain._base import jit as _jit
from diffchain._base import memory as _memory
from diffchain.compiled import entries, programs

pytestmark = pytest.mark.skipif(jax.device_count() > 1, reason="Programs are kept for one device.")

MATRIX, VECTOR = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -2.0])
# A module of the package, which the tests can edit.
SOURCE = """
from diffchain._base.jit import filter_jit, jit, jit_static

FACTOR = 2.0
TABLE = {"offset": 0.0}

class Rule:
    def apply(self, x):
        return FACTOR * x + TABLE["offset"]

@jit
def scaled(x):
    return Rule().apply(x)

@jit_static("power")
def raised(x, power):
    return x**power

@jit
def product(x, y):
    return x * y

@filter_jit
def applied(function, x):
    return function(x)
"""
traces = []


def solve(matrix, vector, power=1, warn=False):
    traces.append(power)
    if warn:
        warnings.warn("Mind this.", stacklevel=1)
    power = power() if callable(power) else power
    return {"x": jnp.linalg.solve(matrix, vector) ** power, "power": power}


solve.__module__ = "diffchain.example"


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


@pytest.fixture
def load(monkeypatch):
    """Import a module from its source, in place of any other of that name."""

    def module(name, source):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
        exec(source, vars(sys.modules[name]))
        return sys.modules[name]

    return module


@pytest.fixture
def start(tmp_path, monkeypatch, load):
    """Begin as a new process does after `setup`, and return the module of `SOURCE`."""

    def process(source=SOURCE):
        monkeypatch.setattr(_jit, "keeper", programs.Programs(tmp_path))
        return load("diffchain.example", source)

    return process


@pytest.fixture
def unwatched(monkeypatch):
    """Let a test patch the package, which would otherwise end the keeping of programs."""
    monkeypatch.setattr(programs.LoadedCode, "digests", lambda _: {"diffchain": b""})


def files(folder):
    return {path.name: path.stat().st_ino for path in folder.iterdir()}


def test_other_numbers_reuse_a_program_and_other_shapes_types_or_options_do_not(run):
    assert run() and not run() and not run(3 * MATRIX, VECTOR[::-1])
    assert run(np.eye(3), np.ones(3))
    assert run(MATRIX.astype(np.float32), VECTOR.astype(np.float32))
    assert run(power=2) and not run(power=2)


def test_other_code_or_settings_do_not_reuse_it(run, monkeypatch, unwatched):
    assert run()
    monkeypatch.setattr(entries, "source_digest", lambda: b"another version")
    assert run()


def test_the_setting_holds_the_flags_of_xla_and_jax(monkeypatch):
    setting = entries._setting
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
        return entries._setting()

    assert setting({0, 1}, 4e9) == setting({6, 7}, 64e9)
    assert (setting({0, 1}, 4e9) == setting({0}, 4e9)) == (jax.default_backend() != "cpu")


def test_a_program_that_no_longer_fits_is_traced_again(run, monkeypatch, unwatched):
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


def test_a_run_that_ignores_a_warning_does_not_hide_it_from_the_next(run):
    with warnings.catch_warnings(action="ignore"):
        run(warn=True)
    with pytest.warns(UserWarning, match="Mind this"):
        run(warn=True)


def test_a_closure_or_an_outer_trace_keeps_nothing(run, tmp_path):
    assert run(power=lambda: 2)
    inner = eqx.filter_jit(lambda: programs.Programs(tmp_path)(solve, (MATRIX, VECTOR), {}))
    np.testing.assert_allclose(inner()["x"], [1, -1])
    assert not list(tmp_path.iterdir())


def test_a_repeated_call_needs_no_name_and_python_s_numbers_are_inputs(start, tmp_path, unwatched):
    with mock.patch.object(entries, "name", wraps=entries.name) as named:
        example = start()
        assert [example.raised(x, 2) for x in (1.0, 2.0, 3.0)] == [1, 4, 9]
        assert [example.raised(x, power=3) for x in (1.0, 2.0)] == [1, 8]
        assert example.raised(2.0, 3) == 8
    assert named.call_count == len(files(tmp_path)) == 3


def test_a_kept_result_has_the_type_and_the_place_of_a_plain_one(start, tmp_path):
    placed = jax.device_put(jnp.ones(()), jax.devices()[0])
    given = 1.0, 1, np.float32(1), np.ones(()), jnp.ones(()), jnp.asarray(1.0), placed
    for _ in range(2):
        example = start()
        for x in given:
            ours, plain = example.raised(x, 2), example.raised.__wrapped__(x, 2)
            assert (jax.typeof(ours), ours.committed) == (jax.typeof(plain), plain.committed)
    assert files(tmp_path)


def test_settings_that_change_in_a_process_count(start, tmp_path):
    example, square = start(), np.ones((2, 2))
    assert example.scaled(square).dtype == np.float64
    with jax.enable_x64(False):
        assert example.scaled(square).dtype == np.float32
    with jax.numpy_rank_promotion("allow"):
        assert example.product(square, VECTOR).sum() == -2
    with pytest.raises(ValueError, match="rank_promotion"):
        example.product(square, VECTOR)
    assert len(files(tmp_path)) == 3


def test_debugging_looks_inside_a_kept_function(start):
    example, negative = start(), jnp.asarray(-1.0)
    assert np.isnan(example.raised(negative, 0.5)) and example.scaled(1.0) == 2
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="pow"):
        example.raised(negative, 0.5)
    with jax.disable_jit():
        assert type(example.scaled(1.0)) is float


def test_eager_transforms_pass_through(start):
    example = start()
    assert example.raised(3.0, 2) == 9
    assert jax.grad(lambda x: example.raised(x, 2) * example.scaled(1.0))(3.0) == 12
    assert jax.vmap(lambda x: example.raised(x, 2))(VECTOR).tolist() == [1, 4]


def test_a_call_that_is_bound_for_another_device_keeps_nothing(start, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: ["a device other than the default"])
    assert start().scaled(1.0) == 2 and not files(tmp_path)


def test_bad_arguments_get_the_error_of_jax(start):
    example = start()
    with pytest.raises(ValueError, match="Non-hashable static"):
        example.raised(1.0, [2])
    with pytest.raises(TypeError, match="abstract array"):
        example.scaled("one")


USERS = {
    "a function": "def f(x): return {0} * x",
    "a wrapped function": "@functools.wraps(jax.lax.abs)\ndef f(x): return {0} * x",
    "a jitted function": "def g(x): return {0} * x\nf = jax.jit(g)",
    "a partial": "def g(x): return {0} * x\nf = functools.partial(g)",
    "a pytree": "class F(eqx.Module):\n def __call__(self, x): return {0} * x\nf = F()",
    "a subclass": "class F(dc.Host):\n def __call__(self, x): return {0} * x\nf = F()",
}


@pytest.mark.parametrize("source", USERS.values(), ids=USERS)
def test_a_user_s_code_is_never_kept_by_its_name(start, load, tmp_path, source):
    header = "import functools, jax, equinox as eqx, diffchain as dc\n"
    example = start()
    for factor in (2, 3):
        user = load("script", header + source.format(factor))
        assert example.applied(user.f, VECTOR)[0] == factor
    assert not files(tmp_path)


PATCHES = {
    "a constant": lambda example: setattr(example, "FACTOR", 3.0),
    "a table": lambda example: example.TABLE.update(offset=1.0),
    "a method": lambda example: setattr(example.Rule, "apply", lambda _, x: 3 * x),
    "a mock": lambda example: setattr(example.Rule, "apply", mock.Mock(return_value=3.0)),
    "code, as by autoreload": lambda example: setattr(
        example.Rule.apply, "__code__", (lambda _, x: 3 * x).__code__
    ),
}


@pytest.mark.parametrize("patch", PATCHES.values(), ids=PATCHES)
def test_a_patched_package_neither_gets_nor_leaves_a_stale_program(start, tmp_path, patch):
    assert start().scaled(1.0) == 2
    kept, example = files(tmp_path), start()
    assert example.raised(2.0, 2) == 4
    patch(example)  # In the middle of a run.
    assert example.scaled(1.0) == 3
    assert start().scaled(1.0) == 2 and kept.items() <= files(tmp_path).items()
    patch(example := start())  # Before its first call.
    assert example.scaled(1.0) == 3
    assert start().scaled(1.0) == 2


def test_a_trace_from_the_time_of_a_patch_is_not_kept(start):
    example = start()
    with mock.patch.object(example, "FACTOR", 3.0):
        assert jax.jit(example.scaled)(1.0) == 3
    example.scaled(1.0)
    assert start().scaled(1.0) == 2


def test_the_code_in_memory_counts_and_not_only_the_files(start):
    assert start(SOURCE.replace("x + TABLE", "x + 1 + TABLE")).scaled(1.0) == 3
    assert start().scaled(1.0) == 2


def test_a_result_of_the_library_comes_back_whole(start, tmp_path):
    plain = dc.Host().sphere(207, 1550, 3.48, lmax=4)
    start()
    dc.Host().sphere(200, 1550, 3.48, lmax=4)
    kept = files(tmp_path)
    start()
    assert eqx.tree_equal(dc.Host().sphere(207, 1550, 3.48, lmax=4), plain, rtol=1e-13)
    assert kept and files(tmp_path) == kept
