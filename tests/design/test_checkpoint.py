import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffchain as dc
from diffchain.design import checkpoint, loop

VARIABLES = {"x": dc.Variable([-1.2, 1.0], -2, 2)}
NOISY = optax.chain(optax.add_noise(1e-3, 0.5, key=3), optax.adam(0.02))


def rosenbrock(p):
    x, y = p["x"]
    return (1 - x) ** 2 + 100 * (y - x**2) ** 2


def run(objective=rosenbrock, variables=VARIABLES, **options):
    return dc.optimize(objective, variables, **({"progress": False, "max_steps": 30} | options))


def interrupt_at(stop):
    def callback(step, *_):
        if step >= stop:
            raise KeyboardInterrupt

    return callback


def assert_identical(one, other):
    np.testing.assert_array_equal(one.history, other.history)
    np.testing.assert_array_equal(one.path["x"], other.path["x"])
    np.testing.assert_array_equal(one.parameters["x"], other.parameters["x"])
    assert (one.stop_reason, one.evaluations) == (other.stop_reason, other.evaluations)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"starts": 8},
        {"optimizer": NOISY},
        {"optimizer": optax.adam(0.02, mu_dtype=jnp.bfloat16)},
    ],
    ids=["one", "many", "noisy", "bfloat16"],
)
def test_a_run_resumed_after_ctrl_c_is_the_unbroken_run(tmp_path, options):
    path, seen = tmp_path / "run.npz", []
    for stop in (4, 11):
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path, resume=True, callback=interrupt_at(stop), **options)
    resumed = run(checkpoint=path, resume=True, callback=lambda n, *_: seen.append(n), **options)
    assert seen[0] == 11
    assert_identical(resumed, run(**options))


def test_every_checkpoint_that_a_kill_could_leave_resumes_to_the_same_end(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
    path, copies = tmp_path / "run.npz", []

    def keep_a_copy(*_):
        if path.exists():
            copies.append(shutil.copy(path, tmp_path / f"{len(copies)}.npz"))

    unbroken = run(checkpoint=path, callback=keep_a_copy, max_steps=12)
    assert len(copies) > 12  # So some were taken in the middle of a line search.
    for copy in copies:
        assert_identical(run(checkpoint=copy, resume=True, max_steps=12), unbroken)


def test_a_failed_write_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run(checkpoint=path, max_steps=3)
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(checkpoint.np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        run(checkpoint=path, resume=True)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_the_stored_sample_of_format_1_still_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "checkpoint-format-1.npz", tmp_path)
    seen = []
    design = run(checkpoint=path, resume=True, max_steps=200, callback=lambda n, *_: seen.append(n))
    assert seen[0] == 5
    np.testing.assert_allclose(design.parameters["x"], [1, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": lambda p: rosenbrock(p) + 1e-3}, "different objective"),
        ({"maximize": True}, "different objective"),
        ({"variables": {"x": dc.Variable([-1.2, 1.0], -2, 3)}}, "different upper bound"),
        ({"starts": 8}, "different start or seed"),
        ({"optimizer": NOISY}, "different optimizer"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, change, words):
    path = tmp_path / "run.npz"
    run(checkpoint=path, max_steps=2)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        run(checkpoint=path, resume=True, **change)
    with pytest.raises(FileExistsError, match="resume=True"):
        run(checkpoint=path)
    assert path.read_bytes() == before


ADAM = optax.adam(0.02)


@pytest.mark.parametrize(
    "other",
    [
        optax.adam(0.02, b1=0.5),
        pytest.param(optax.adam(0.02, b2=0.99), marks=pytest.mark.slow),
        pytest.param(optax.adam(0.02, eps=1e-9), marks=pytest.mark.slow),
    ],
)
def test_other_settings_with_the_same_first_step_are_refused(tmp_path, other):
    path = tmp_path / "run.npz"
    run(checkpoint=path, max_steps=2, optimizer=ADAM)
    with pytest.raises(ValueError, match="different setting of the optimizer"):
        run(checkpoint=path, resume=True, optimizer=other)


def test_a_checkpoint_without_the_settings_resumes_with_a_warning(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path, max_steps=2, optimizer=ADAM)
    arrays = checkpoint.read_checkpoint(path)
    del arrays[f"problem.{checkpoint.SETTINGS}"]
    np.savez(path, **arrays)
    with pytest.warns(UserWarning, match="taken to be unchanged"):
        assert_identical(run(checkpoint=path, resume=True, optimizer=ADAM), run(optimizer=ADAM))


def test_damaged_pickled_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path, max_steps=2)
    for content in (path.read_bytes()[:500], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            run(checkpoint=path, resume=True)
    np.savez(path, format_version=1, run=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        run(checkpoint=path, resume=True)
    np.savez(path, format_version=3)
    with pytest.raises(ValueError, match="Upgrade diffchain"):
        run(checkpoint=path, resume=True)
