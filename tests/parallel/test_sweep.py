import errno
import json
import os
import shutil
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffchain as dc
from diffchain._base import files as _files
from diffchain._base import memory as _memory
from diffchain.parallel import evaluator as chunks
from diffchain.parallel import layout, sweeps

GRID = {"x": np.linspace(0, 1, 5), "n": [1, 2, 3]}
EXPECTED = np.add.outer(GRID["x"], 1j * np.array(GRID["n"]))
FORMAT_1 = Path(__file__).parent / "sweep-format-1"


def point(x, n):
    return x + 1j * n


def run(folder=None, function=point, grid=GRID, **options):
    return dc.sweep(function, grid, out=folder, **{"progress": False, "chunk_size": 4, **options})


def interrupted(folder, function=point):
    def stop(done, total):
        if done >= 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(folder, function, progress=stop)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_labels_and_values():
    result = run()
    assert result["value"].dims == ("x", "n")
    assert result["value"].sel(x=0.25, n=3) == 0.25 + 3j
    np.testing.assert_array_equal(result["value"], EXPECTED)


def test_pytrees_keep_their_names_shapes_and_dtypes(tmp_path):
    def several(n, x):
        return {"odd": n % 2 == 1, "particle": dc.Particle(x * jnp.arange(2), n)}

    result = run(tmp_path, several)
    assert set(result) == {"odd", "particle.inv_alpha_e", "particle.inv_alpha_m"}
    assert result["odd"].dtype == bool
    np.testing.assert_array_equal(result["particle.inv_alpha_e"][:, 0, 1], GRID["x"])
    assert result.equals(run(None, several))


def test_gradient_can_be_swept():
    result = run(None, lambda x, n: jax.grad(lambda x: jnp.sin(n * x))(x))
    np.testing.assert_allclose(result["value"][:, 2], 3 * np.cos(3 * GRID["x"]))


def hungry(x):  # 80 kB for each point, which sorting forces into memory.
    return jnp.sort(x * jnp.arange(10_000.0))[-1]


@pytest.fixture
def compiled(monkeypatch):
    """The points in each chunk that is compiled, with chunks as large as a GPU's."""
    sizes, shapes = [], chunks.argument_shapes

    def counted(axes, chunking):
        sizes.append(chunking.capacity * chunking.width)
        return shapes(axes, chunking)

    monkeypatch.setattr(chunks, "argument_shapes", counted)
    monkeypatch.setattr(chunks, "_CPU_POINTS", chunks._ACCELERATOR_POINTS)
    return sizes


def prepare(function, *lengths, memory):
    axes = {str(index): np.linspace(1, 2, length) for index, length in enumerate(lengths)}
    chunks.Evaluator(function, layout.trace_layout(function, axes)[0], memory, sys.maxsize)


@pytest.mark.parametrize(("memory", "device"), [(1e8, 1e12), (1e12, 1e8)])
def test_no_chunk_is_compiled_whose_arrays_cannot_fit(compiled, monkeypatch, memory, device):
    monkeypatch.setattr(_memory, "_device_memory", lambda: device)
    prepare(lambda x, y: jax.jit(hungry)(x * y), 4000, 4000, memory=memory)
    assert 1e7 < 8e4 * compiled[-1] <= 8e4 * max(compiled) <= 1e8


def test_a_row_shares_what_does_not_depend_on_the_last_axis(compiled):
    prepare(lambda x, y: hungry(x) * y, 4000, 4000, memory=1e8)
    assert compiled[-1] > 100 * 1e8 / 8e4


def test_a_large_table_does_not_make_the_chunks_small(compiled):
    table = jnp.arange(1e6)
    prepare(lambda x: table[x.astype(int)], 1000, memory=1e6)
    assert compiled == [1000]


@pytest.mark.parametrize("shape", [(11,), (2, 3, 7), (7, 1)])
def test_every_point_is_computed_once_wherever_a_sweep_stopped(shape):
    def number(*indices):
        return jnp.ravel_multi_index(indices, shape, mode="clip")

    axes = {str(index): np.arange(length) for index, length in enumerate(shape)}
    grid = layout.trace_layout(number, axes)[0]
    for size in (1, 5, 16):
        evaluator = chunks.Evaluator(number, grid, 1e6, size)
        for done in range(grid.points + 1):
            found = [chunk.tolist() for (chunk,) in evaluator.chunks(done)]
            assert [n for chunk in found for n in chunk] == list(range(done, grid.points))
            assert all(0 < len(chunk) <= size for chunk in found)
    for indices, (found,) in evaluator.sample(6):
        np.testing.assert_array_equal(found, np.ravel_multi_index(indices, shape))
        assert found.max() < 6


def test_memory_budget_counts_what_the_function_needs_inside():
    seen = [0]
    grid = {"x": np.arange(60.0)}
    result = dc.sweep(hungry, grid, memory=1e6, progress=lambda done, total: seen.append(done))
    assert 1 < np.diff(seen).max() <= 1e6 / 8e4
    np.testing.assert_array_equal(result["value"], 9999 * grid["x"])
    with pytest.raises(ValueError, match="A single point needs"):
        dc.sweep(hungry, {"x": [1.0]}, memory=1e4)


def test_progress_goes_to_standard_error(capsys, tmp_path):
    run(interrupted(tmp_path), progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "9 of 15 points are already on disk" in printed.err
    assert "15 of 15" in printed.err


def test_resumes_in_other_chunks_without_repeating_work(tmp_path):
    with pytest.raises(ValueError, match="unfinished, at 9 of 15"):
        dc.load_sweep(interrupted(tmp_path))
    seen = []
    result = run(tmp_path, chunk_size=2, progress=lambda done, total: seen.append(done))
    assert seen == [11, 12, 14, 15]
    np.testing.assert_array_equal(result["value"], EXPECTED)
    assert run(tmp_path, progress=pytest.fail).equals(dc.load_sweep(tmp_path))


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"grid": {**GRID, "n": [1, 2, 4]}}, "grid"),
        ({"function": lambda x, n: x}, "variables"),
        ({"function": lambda x, n: x - 1j * n}, "function"),
    ],
)
def test_another_sweep_is_refused_until_overwrite(tmp_path, change, part):
    (interrupted(tmp_path) / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=f"differs in its {part}"):
        run(tmp_path, **change)
    assert contents(tmp_path) == before
    assert run(tmp_path, overwrite=True, **change).equals(run(**change))
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_change_deep_in_a_closed_over_array_is_noticed(tmp_path):
    def lookup(table):
        return jax.jit(lambda x, n: table[n + 50_000])

    table = jnp.arange(100_000.0)
    run(tmp_path, lookup(table))
    with pytest.raises(FileExistsError, match="differs in its function"):
        run(tmp_path, lookup(table.at[50_001].add(1e-6)))


def scaled(by):
    table = jnp.array([1.0, 2.0, 3.0]) * by
    return lambda x, n: by * x + 1j * table[n - 1]


ROUNDED = 1 + 2**-51


@pytest.mark.filterwarnings("error")
def test_constants_that_another_cpu_rounded_differently_resume(tmp_path):
    seen = []
    run(interrupted(tmp_path, scaled(1.0)), scaled(ROUNDED), progress=lambda n, _: seen.append(n))
    assert seen == [12, 15]
    np.testing.assert_allclose(dc.load_sweep(tmp_path)["value"], EXPECTED, rtol=1e-15)


def test_a_last_digit_that_changes_the_results_is_refused(tmp_path):
    def detuned(frequency):
        return lambda x, n: (frequency + x) - 4e14

    with pytest.raises(FileExistsError, match="no longer gives the stored `value`"):
        run(interrupted(tmp_path, detuned(4e14)), detuned(4e14 + 1))


def test_hosts_may_round_differently_and_no_more(monkeypatch):
    """Process 0's messages are recorded, and then handed to a second process."""
    sent = []
    monkeypatch.setattr(sweeps, "_gather", lambda message: sent.append(message) or [message])
    run(None, scaled(1.0))
    constants = sweeps.trace_layout(scaled(1.0), sweeps.as_axes(GRID))[1].packed()

    def second(by):
        first = iter([*sent[:2], constants, b"\1", sent[2]])
        monkeypatch.setattr(sweeps, "_gather", lambda message: [next(first), message])
        return run(None, scaled(by))

    np.testing.assert_allclose(second(ROUNDED)["value"], EXPECTED, rtol=1e-15)
    with pytest.raises(ValueError, match="different functions"):
        second(1 + 1e-9)


def test_format_1_resumes_with_another_program_only_if_the_points_agree(tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "copy") / "sweep.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "done": 8}))
    with pytest.raises(FileExistsError, match="no longer gives the stored `value`"):
        run(path.parent, scaled(1 + 1e-8))
    seen = []
    with pytest.warns(UserWarning, match="a sample of them came out the same"):
        result = run(path.parent, scaled(1.0), progress=lambda done, _: seen.append(done))
    assert seen == [9, 12, 15]
    np.testing.assert_array_equal(result["value"], EXPECTED)


@pytest.fixture
def windows(monkeypatch):
    """Windows' rules on Linux: locks through msvcrt, and a mapped file cannot be moved."""
    if sys.platform != "linux":
        pytest.skip("the maps are read from /proc")
    import fcntl

    def locking(descriptor, mode, length):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    def unless_mapped(call):
        def guarded(path, *rest, **options):
            if str(path) in Path("/proc/self/maps").read_text():
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return call(path, *rest, **options)

        return guarded

    monkeypatch.setattr(_files, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setitem(sys.modules, "fcntl", None)
    for name in ("rename", "unlink"):
        monkeypatch.setattr(os, name, unless_mapped(getattr(os, name)))


def test_windows_refuses_a_second_writer(tmp_path, windows):
    with pytest.raises(FileExistsError, match="another sweep is writing"):
        run(tmp_path, progress=lambda done, total: run(tmp_path))


def test_windows_keeps_a_sweep_that_is_still_mapped(tmp_path, windows):
    result = run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(PermissionError, match="del result"):
        run(tmp_path, scaled(2.0), overwrite=True)
    assert contents(tmp_path) == before
    del result
    np.testing.assert_array_equal(run(tmp_path, scaled(2.0), overwrite=True)["value"], 2 * EXPECTED)


def test_windows_waits_for_a_reader_of_the_manifest(tmp_path, windows, monkeypatch):
    refusals, replace = [PermissionError()], os.replace

    def busy_once(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy_once)
    np.testing.assert_array_equal(run(tmp_path)["value"], EXPECTED)
    assert not refusals


def test_a_folder_of_other_files_is_never_touched(tmp_path):
    (tmp_path / "data-0.npy").write_text("mine")
    for folder in (tmp_path, tmp_path / "data-0.npy"):
        with pytest.raises(FileExistsError, match="holds no sweep"):
            run(folder, overwrite=True)
    assert contents(tmp_path) == {"data-0.npy": b"mine"}


def test_a_failing_function_does_not_cost_the_old_sweep(tmp_path):
    run(tmp_path)
    with pytest.raises(TypeError, match="unexpected keyword"):
        run(tmp_path, lambda y: y, overwrite=True)
    np.testing.assert_array_equal(dc.load_sweep(tmp_path)["value"], EXPECTED)


def test_two_writers_are_refused(tmp_path):
    with pytest.raises(FileExistsError, match="another sweep is writing"):
        run(tmp_path, progress=lambda done, total: run(tmp_path))


def test_a_sweep_too_large_is_refused_at_once(tmp_path):
    grid = {name: np.arange(10.0**5) for name in "xyz"}
    with pytest.raises(ValueError, match="Pass a folder as `out`"):
        run(None, lambda x, y, z: x, grid)
    with pytest.raises(OSError, match=r"needs 8e\+06 GB"):
        run(tmp_path, lambda x, y, z: x, grid)


def test_format_1_still_loads():
    np.testing.assert_array_equal(dc.load_sweep(FORMAT_1)["value"], EXPECTED)


@pytest.mark.parametrize("name", ["sweep.json", "axis-1.npy", "data-0.npy"])
def test_a_truncated_file_is_reported(tmp_path, name):
    path = shutil.copytree(FORMAT_1, tmp_path / "copy") / name
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="damaged"):
        dc.load_sweep(path.parent)


def test_a_newer_format_is_refused(tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "copy") / "sweep.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade diffchain"):
        dc.load_sweep(path.parent)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid": [1, 2]}, "`grid` must map"),
        ({"grid": {**GRID, "x": []}}, "axis `x` must be"),
        ({"grid": {**GRID, "x": 0.2}}, "axis `x` must be"),
        ({"grid": {**GRID, "x": ["a"]}}, "axis `x` must be"),
        ({"grid": {**GRID, "x": [np.nan]}}, "holds a NaN"),
        ({"function": lambda x, n: None}, "returns no array"),
        ({"function": lambda x, n: {"x": x}}, "names both a result and an axis"),
        ({"memory": "2 GB"}, "`memory` must be a positive number of bytes"),
        ({"chunk_size": 0}, "`chunk_size`"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(**options)


def test_refuses_to_be_traced():
    with pytest.raises(TypeError, match="Sweep the gradient instead"):
        jax.grad(lambda x: run(grid={**GRID, "x": [x]}))(1.0)
    with pytest.raises(TypeError, match="Sweep the gradient instead"):
        jax.grad(lambda scale: run(function=lambda x, n: scale * x))(1.0)
