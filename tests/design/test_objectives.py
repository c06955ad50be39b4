"""The figures of merit, their guards and their derivatives, and the check on a long chain."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import REFERENCE, assert_lowers_for_cuda, central_difference

import diffchain as dc
from diffchain.design.guards import loss_ratio

WINDOW = -800 / 3
DETUNING = np.array([30.0, -50.0])
GAPS = np.array([0.9, 1.2])
SOURCE = np.array([[1, 0.3j], [0.2, -1]])


def chain(inv_alpha=WINDOW, delta=200 / 3):
    return dc.Chain(dc.Particle.imbalanced(inv_alpha, delta), 0.2)


def end(scale=1.0):
    return dc.Particle(WINDOW + scale * DETUNING, -200 - scale * DETUNING)


@pytest.mark.parametrize("case", REFERENCE["reflection"][1:], ids=lambda case: "")
def test_reflected_power_and_the_long_chain_give_the_reference(case):
    one = dc.Chain(dc.Particle(case["inv_alpha_e"], case["inv_alpha_m"]), case["kd"])
    assert dc.reflected_power(one).value == pytest.approx(np.sum(case["power"]), abs=1e-9)
    fit = dc.long_chain_reflection(one)
    np.testing.assert_allclose(np.sort(fit.power, None), np.sort(case["power"], None), atol=1e-6)


def test_false_optima_are_nan_with_their_reason():
    refused = {
        dc.Status.NO_GUIDED_MODE: dc.reflected_power(chain(-400, 0)),
        dc.Status.WEAKLY_BOUND: dc.reflected_power(chain(300, 0)),  # Only the light-line mode.
        dc.Status.TOO_LOSSY: dc.reflected_power(chain(), end().with_loss(50), gaps=GAPS),
        dc.Status.NO_SOURCE: dc.returned_power(chain(), 0 * SOURCE),
    }
    for status, merit in refused.items():
        assert merit.status == status and np.isnan(merit.value)
    assert dc.reflected_power(chain(), modes=2).status == dc.Status.WEAKLY_BOUND
    # The end's loss ratio is 50/(2/3) = 75. The bound of 0.3 is a regression value.
    assert dc.reflected_power(chain(), end().with_loss(50), gaps=GAPS, max_loss=76).value < 0.3
    with pytest.raises(dc.SolverError, match="no bound mode"):
        dc.long_chain_reflection(chain(-400, 0))


def test_the_loss_ratio_is_absorption_over_scattering():
    lossy = dc.Particle(3.0, -7.0).with_loss(0.2)
    assert loss_ratio(lossy) == pytest.approx(0.2 / (2 / 3))
    assert loss_ratio(dc.TensorParticle.isotropic(lossy)) == pytest.approx(0.2 / (2 / 3))
    assert loss_ratio(dc.Particle(1e9, np.inf), None) == 0


def test_the_returned_power_does_not_depend_on_the_source_s_strength():
    weak, strong = (float(dc.returned_power(chain(), size * SOURCE).value) for size in (1e-9, 1e3j))
    assert weak == pytest.approx(strong, rel=1e-12)
    assert dc.long_chain_source(chain(), SOURCE).power == pytest.approx(weak, abs=1e-6)


@pytest.mark.slow
def test_a_half_chain_keeps_its_polarization():
    half = dc.half_chain(chain(), polarization="y")
    assert dc.reflected_power(half).value == pytest.approx(
        REFERENCE["reflection"][3]["power"][0][0]
    )


def objectives(half):
    return {
        "reflected": lambda s: dc.reflected_power(half, end(s), gaps=1 + s * (GAPS - 1)),
        "returned": lambda s: dc.returned_power(half, SOURCE + s * np.eye(2)),
        "launch": lambda s: dc.launch_efficiency(chain(), SOURCE + s * np.eye(2)),
        "directivity": lambda s: dc.end_directivity(half, end(s), polar=2.0),
    }


@pytest.mark.parametrize("name", ["reflected", "returned", "launch", "directivity"])
def test_each_gradient_is_right_and_lowers_for_cuda(name):
    merit = objectives(dc.half_chain(chain()))[name]
    both = jax.jit(jax.value_and_grad(lambda s: merit(s).value))
    slope = central_difference(lambda s: both(s)[0], 1.0, 1e-3)
    assert both(1.0)[1] == pytest.approx(slope, rel=1e-7) and slope != 0
    assert_lowers_for_cuda(both, 1.0)
    if name == "launch":
        fit = dc.long_chain_source(chain(), SOURCE + np.eye(2), endless=True)
        assert both(1.0)[0] == pytest.approx(fit.power, abs=1e-6)
    if name == "reflected":
        fit = dc.long_chain_reflection(chain(), end(), gaps=GAPS)
        assert both(1.0)[0] == pytest.approx(fit.power.sum(), abs=1e-6)


def test_a_batch_of_hessians_with_a_refused_member():
    merit = objectives(dc.half_chain(chain()))["reflected"]
    slope = jax.grad(lambda s: merit(s).value)
    batch = jax.jit(jax.vmap(lambda s: (merit(s).status, *jax.jvp(slope, (s,), (1.0,)))))
    # At the last value a gap is negative.
    status, slopes, curvatures = batch(jnp.array([1 - 1e-4, 1, 1 + 1e-4, 20]))
    assert list(status) == [0, 0, 0, dc.Status.INVALID_INPUT]
    assert curvatures[1] == pytest.approx(float(slopes[2] - slopes[0]) / 2e-4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_reflection_in_a_plain_optax_loop():
    gradient = jax.jit(jax.grad(lambda delta: dc.reflection(chain(delta=delta)).power[0, 0]))
    optimizer, delta = optax.adam(2.0), jnp.array(200 / 3)
    state = optimizer.init(delta)
    for _ in range(300):
        update, state = optimizer.update(gradient(delta), state)
        delta = optax.apply_updates(delta, update)
    assert abs(delta) < 1e-3


@pytest.mark.slow
def test_with_loss_the_long_chain_still_agrees():
    lossy = dc.Chain(chain().particle.with_loss(0.3), 0.2)
    pairs = [
        (dc.reflected_power(lossy, max_loss=1), dc.long_chain_reflection(lossy)),
        (dc.returned_power(lossy, SOURCE, max_loss=1), dc.long_chain_source(lossy, SOURCE)),
        (
            dc.launch_efficiency(lossy, SOURCE, max_loss=1),
            dc.long_chain_source(lossy, SOURCE, endless=True),
        ),
    ]
    for merit, fit in pairs:
        assert float(merit.value) == pytest.approx(np.sum(fit.power), abs=1e-6)


@pytest.mark.slow
def test_the_reflection_map():
    found = dc.reflection_map(0.2, [-400, WINDOW], [0, 10])
    assert list(found.status[0]) == [dc.Status.NO_GUIDED_MODE] * 2
    expected = [REFERENCE["reflection"][case]["power"][0][0] for case in (0, 2)]  # δ = 0 and 10.
    np.testing.assert_allclose(found.value[1], expected, atol=1e-9)


def test_the_map_and_its_gradient_lower_for_cuda():
    total = lambda delta: dc.reflection_map(0.2, [WINDOW], delta).value.sum()  # noqa: E731
    assert_lowers_for_cuda(jax.value_and_grad(total), jnp.ones(2))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="one axis"):
        dc.reflection_map(0.2, 0.0, [0.0])
    with pytest.raises(ValueError, match=r"`drive` must have the shape \[K, 2\]"):
        dc.launch_efficiency(chain(), [1, 0])
    with pytest.raises(ValueError, match="`sites` must be at least"):
        dc.long_chain_reflection(chain(), sites=20)
    with pytest.raises(ValueError, match="`endless`"):
        dc.long_chain_source(chain(), SOURCE, end(), endless=True)
