"""What `finite_response` accepts, what it refuses, and which solver it picks."""

import jax
import numpy as np
import pytest
from finite import equations
from finite.equations import distance

from diffchain._base.checks import PrecisionWarning
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.cell import Cell
from diffchain.coupling.chain import Chain
from diffchain.coupling.site import Site
from diffchain.finite import finite_response
from diffchain.finite.choice import Workload, first_accepted, plan_solvers, solvers_for_fit
from diffchain.particles import Particle, TensorParticle

CHAIN = Chain(Particle(2.0, 1.0), 1.0)
SPHERES = Chain(Particle(2.0, 1.0, size_parameter=0.5), 1.0)
PAIR, SIX = np.ones((3, 2)), np.ones((3, 6))


def test_ints_and_lists():
    drive = [[1, 0], [0, 2], [0, 0]]
    expected = equations.dipoles(2, 1, 1, np.array([0, 3, 1]), drive)
    for convert in (list, tuple, np.array):
        result = finite_response(Chain(Particle(2, 1), 1), convert(drive), convert([0, 3, 1]))
        assert distance(result.dipoles, expected) < 1e-14


@pytest.mark.parametrize("solver", ["dense", "krylov", "sweep"])
def test_a_lone_electric_particle(solver):
    result = finite_response(Chain(Particle(2.0, np.inf), 1.0), [[3.0, 1.0]], solver=solver)
    np.testing.assert_allclose(result.dipoles, [[3 / (2 - 2j / 3), 0]], rtol=1e-14)


def test_spheres_may_touch():
    positions = np.array([0.1, 2.1, 1.1]) + 0.2
    result = finite_response(SPHERES, PAIR, positions)
    assert distance(result.dipoles, equations.dipoles(2, 1, 1, positions, PAIR)) < 1e-14


def test_float32_warns_and_gives_a_rough_answer(monkeypatch):
    monkeypatch.setattr("diffchain._base.checks._warned_of_float32", set())
    drive = np.ones((200, 2))
    with jax.enable_x64(False), pytest.warns(PrecisionWarning, match="jax_enable_x64"):
        result = finite_response(Chain(Particle(2.0, 1.0), 1.0), drive)
    assert result.dipoles.dtype == np.complex64
    assert distance(result.dipoles, equations.dipoles(2, 1, 1, np.arange(200), drive)) < 1e-4


@pytest.mark.parametrize(
    ("chain", "drive", "options", "message"),
    [
        (CHAIN, PAIR, {"positions": [0, 1, 0]}, "coincide"),
        (CHAIN, PAIR, {"positions": [1, 1, 1]}, "coincide"),
        (CHAIN, SIX, {"positions": [[0, 1, 0], [1, 0, 0], [0, 1, 0]]}, "coincide"),
        (SPHERES, PAIR, {"positions": [0, 5, 0.9]}, "overlap"),
        (SPHERES, PAIR, {"positions": [0, 0.5, 1]}, "overlap"),
        (SPHERES, SIX, {"positions": [[0, 0, 0], [5, 0, 0], [0.5, 0.5, 0.5]]}, "overlap"),
        (Chain(Particle([1, 1, 1], 1, size_parameter=[0, 0.7, 0.4]), 1), PAIR, {}, "overlap"),
        (CHAIN, PAIR, {"positions": [0, 1, np.nan]}, "`positions` must be finite"),
        (CHAIN, PAIR, {"positions": [0, 1]}, r"`positions` must have shape \[3\]"),
        (CHAIN, PAIR * np.nan, {}, "`drive` must be finite"),
        (CHAIN, np.ones(3), {}, "`drive` must have shape"),
        (CHAIN, np.ones((2, 3)), {}, "`drive` must have shape"),
        (CHAIN, np.ones((0, 2)), {}, "no empty axis"),
        (Chain(Particle([1, 2], 1), 1), PAIR, {}, "3 sites"),
        (Chain(Particle(1, 1), [1, 2]), PAIR, {}, "`kd` must be one number"),
        (Chain(TensorParticle(1j * np.eye(6)), 1), PAIR, {}, "couples all components"),
        (CHAIN, PAIR, {"positions": np.eye(3)}, "couples all components"),
        (CHAIN, SIX, {"positions": np.eye(3), "solver": "sweep"}, 'Use solver="dense"'),
        (CHAIN, PAIR, {"solver": "fft"}, "`solver` must be"),
        (CHAIN, PAIR, {"polarization": "TE"}, "`polarization` must be"),
        (CHAIN, PAIR, {"tolerance": 0}, "`tolerance` must"),
        (CHAIN, PAIR, {"tolerance": 2}, "`tolerance` must"),
        (CHAIN, PAIR, {"max_memory": "4 GB"}, "`max_memory` must"),
    ],
)
def test_a_bad_value_is_named(chain, drive, options, message):
    with pytest.raises(ValueError, match=message):
        finite_response(chain, drive, **options)


def test_a_bad_type_is_named():
    with pytest.raises(TypeError, match="`chain` must be a Chain"):
        finite_response(CHAIN.particle, PAIR)
    with pytest.raises(TypeError, match="`kd` must be real"):
        finite_response(Chain(CHAIN.particle, 1 + 0.1j), PAIR)
    with pytest.raises(TypeError, match="`positions` must be real"):
        finite_response(CHAIN, PAIR, [0, 1j, 2])


def test_too_large_a_problem_is_refused_before_any_work():
    drive = np.ones((100_000, 2))
    # That is four complex matrices of 200,000 rows.
    with pytest.raises(ValueError, match=r'"dense" .* 2,560.0 GB .* Use solver="krylov"'):
        finite_response(CHAIN, drive, solver="dense")
    with pytest.raises(ValueError, match='Use solver="sweep"'):
        finite_response(CHAIN, drive, np.arange(1e5) ** 1.1, solver="dense", max_memory=8e9)
    with pytest.raises(ValueError, match="limit is 1 MB. Use fewer sites"):
        finite_response(CHAIN, drive, max_memory=1e6)


@pytest.mark.parametrize(
    ("changes", "solver"),
    [
        ({}, "krylov"),
        ({"sites": 100}, "dense"),
        ({"placed": True}, "sweep"),
        ({"placed": True, "off_axis": True}, "dense"),
        ({"drives": 50}, "sweep"),
        ({"drives": 50, "sites": 10**6}, "krylov"),
    ],
)
def test_the_automatic_choice(changes, solver):
    usual = {"sites": 1000, "drives": 1, "placed": False, "off_axis": False, "max_memory": 8e9}
    problem = Workload(
        CHAIN.particle, coupled=Site(Block("x", 1)), drive_size=2000, **usual | changes
    )
    assert problem.solvers("auto")[0] == solver


ZIGZAG = Chain(Cell(CHAIN.particle, [[0, 0, 0], [0.3, 0, 0.5]]), 1.0)
DIMERS = Chain(Cell(CHAIN.particle, [0, 0.4]), 1.0)


@pytest.mark.parametrize(
    ("chain", "sites", "positions", "solvers", "count"),
    [
        (CHAIN, 1000, None, ["krylov", "sweep"], 1),
        (CHAIN, 1000, 0.7 * np.arange(1000), ["krylov", "sweep"], 1),
        (CHAIN, 1000, np.arange(1000) ** 1.1, ["sweep"], 1),
        (DIMERS, 64, None, ["dense"], 1),
        (DIMERS, 65, None, ["sweep"], 1),
        (ZIGZAG, 64, None, ["dense"], 1),
        (ZIGZAG, 65, None, ["krylov"], 2),
        (ZIGZAG, 65, np.arange(65.0), ["dense"], 1),
    ],
)
def test_the_plan_of_a_chain(chain, sites, positions, solvers, count):
    positions = None if positions is None else jax.numpy.asarray(positions)
    plan = plan_solvers(chain, DIPOLES, sites, positions)
    assert plan.solvers == solvers and plan.site.count == count


def test_the_least_memory_is_the_least_that_is_not_refused():
    least = plan_solvers(CHAIN, DIPOLES, 1000).least_memory
    assert plan_solvers(CHAIN, DIPOLES, 1000, max_memory=least).solvers == ["krylov"]
    with pytest.raises(ValueError, match="Use fewer sites"):
        plan_solvers(CHAIN, DIPOLES, 1000, max_memory=least - 1)


def test_a_fit_tries_fft_products_only_on_uniform_lossless_multipoles():
    assert solvers_for_fit(Block("x", 2), placed=False, decays=False) == ["krylov", "sweep"]
    for lmax, placed, decays in [(1, False, False), (2, True, False), (2, False, True)]:
        assert solvers_for_fit(Block("x", lmax), placed=placed, decays=decays) == ["sweep"]


@pytest.mark.parametrize(("least", "expected"), [(0, 1), (2, 2), (9, 3)])
def test_the_first_accepted_result_stands_or_else_the_last(least, expected):
    def tried(least):
        return first_accepted("abc", {"a": 1, "b": 2, "c": 3}.get, lambda result: result >= least)

    assert tried(least) == jax.jit(tried)(least) == expected
