"""The infinite and the semi-infinite chain. Every particle is complex, to share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc
from support import REFERENCE, assert_lowers_for_cuda, central_difference

import diffchain as dc

DRIVE = np.array([[1, 0.3j], [-0.6, 0.2], [0.9 - 0.4j, 0.5j]])
POLAR = np.array([0.9, 2.0, np.pi])
END = dc.Particle([1.3 - 0.1j, 1.9], [0.9, 0.2 - 0.05j])
GAPS = np.array([1.2, 0.9])


def chain(kd, electric, magnetic):
    return dc.Chain(dc.Particle(electric + 0j, magnetic + 0j), kd)


def assert_balances(power):
    assert power.ok, power.message
    parts = np.array([*power.guided, power.radiated, power.absorbed])
    assert (parts[:3] >= 0).all() and parts[3] + parts[:2].sum() >= 0
    assert parts.sum() == pytest.approx(float(power.delivered), rel=1e-8)


@pytest.mark.parametrize("loss", [(0, 0), (1e-4, 1e-4), (0, 1e-2), (0.3, 0.1)])
@pytest.mark.parametrize("seed", range(3))
def test_power_balances_on_random_chains(seed, loss):
    kd, *detuning = np.random.default_rng([seed, int(100 * loss[1])]).uniform([0.05, -3, -3], 3)
    inv_alpha = (np.array(detuning) - 1j * np.array(loss)) / kd**3
    for power in (dc.infinite_power, dc.semi_infinite_power):
        result = power(chain(kd, *inv_alpha), DRIVE)
        assert_balances(result)
        assert (result.absorbed != 0) == any(loss)


@pytest.mark.parametrize("power", [dc.infinite_power, dc.semi_infinite_power])
@pytest.mark.parametrize(("kd", "inv_alpha"), [(0.203125, [0, -1]), (1.82, [9, 3])])
def test_the_shares_near_the_lossless_ones_as_the_loss_fades(power, kd, inv_alpha):
    """The first chain also has a very wide mode."""

    def shares(loss):
        result = power(chain(kd, *(np.array(inv_alpha) - 1j * loss) / kd**3), DRIVE)
        assert_balances(result)
        return np.array([*result.guided, result.radiated, result.absorbed]) / result.delivered

    assert shares(0)[0] > 0.01
    for loss in 1e-4, 1e-7, 1e-10, 1e-15:
        np.testing.assert_allclose(shares(loss), shares(0), rtol=0, atol=100 * loss + 1e-12)


@pytest.mark.slow
def test_the_guided_share_of_a_lossy_mode_is_the_heat_that_it_will_leave():
    """The mode's amplitude is fitted far from the drive, and carried back to it."""
    loss, sites = 2e-3, np.arange(200, 1200)
    lossy = chain(1.82, 1.5 - 1j * loss, 0.5 - 1j * loss)
    modes = dc.guided_modes(lossy)
    beta_d = modes.beta_d[(modes.direction > 0) & (abs(modes.light_line_offset) > 1e-3)].item()
    far = dc.infinite_response(lossy, DRIVE, sites).dipoles
    window = np.hanning(len(sites)) ** 4
    first = (window * np.exp(-1j * beta_d * (sites - len(DRIVE)))) @ far / window.sum()
    heat = loss * np.vdot(first, first).real / -np.expm1(-2 * beta_d.imag)
    assert dc.infinite_power(lossy, DRIVE).guided[0] == pytest.approx(heat, rel=1e-8)


def test_the_guided_power_follows_from_the_reference_flux():
    source = np.zeros((3, 2)) + 0j
    source[0] = 1
    entry = REFERENCE["guided_modes"][0]
    power = dc.infinite_power(chain(0.2, entry["inv_alpha_e"], entry["inv_alpha_m"]), source)
    np.testing.assert_allclose(power.guided, [1 / entry["modes"][1]["flux"], 0], atol=1e-13)


@pytest.mark.parametrize("entry", REFERENCE["reflection"], ids=lambda e: f"{e['inv_alpha_m']:.0f}")
def test_an_end_radiates_what_it_does_not_reflect(entry):
    half = dc.half_chain(chain(entry["kd"], entry["inv_alpha_e"], entry["inv_alpha_m"]))
    # The reference lists the most tightly bound mode last.
    for mode, reflected in enumerate(np.sum(entry["power"], axis=0)[::-1]):
        far = dc.end_far_field(half, POLAR, mode=mode)
        assert far.radiated == pytest.approx(1 - reflected, abs=1e-9)


def test_a_missing_or_light_line_mode_gets_a_status():
    half = dc.half_chain(chain(0.2, 0, 66))
    results = [dc.end_far_field(half, POLAR, mode=mode) for mode in (1, 2, 3)]
    names = [dc.Status(int(result.status)).name for result in results]
    assert names == ["OK", "INACCURATE", "NO_GUIDED_MODE"]
    assert np.isnan(results[1].directivity).all() and np.isnan(results[2].directivity).all()


@pytest.mark.parametrize("inv_alpha", [30.0, 100.0, 3000.0])
def test_the_beam_of_a_mode_that_rounds_to_the_light_line_is_refused(inv_alpha):
    """βd − kd is about exp(−inv_alpha/2), and the end radiates nearly all of such a mode."""
    assert dc.end_far_field(chain(1.0, inv_alpha, inv_alpha), POLAR).status == dc.Status.INACCURATE


@pytest.mark.slow
def test_a_long_lossy_chain_radiates_and_absorbs_as_the_unbounded_ones():
    """A smooth window hides the far end, which only the slowly decaying branch-cut wave reaches."""
    kd, bulk, count = 1.82, (1.5 - 0.3j, 0.5 - 0.2j), 400
    lossy = chain(kd, *bulk)
    options = {"end": END, "gaps": GAPS}

    def finite(first, inv_alpha, positions):
        drive = np.pad(DRIVE, ((first, count - first - 3), (0, 0)))
        dipoles = dc.finite_response(dc.Chain(dc.Particle(*inv_alpha.T), kd), drive, positions)
        window = erfc((np.abs(positions) - 110) / 20)[:, None] / 2
        far = dc.far_field(lossy, window * dipoles.dipoles, POLAR, 0.4, positions=positions)
        return far.amplitude, -(inv_alpha.imag * np.abs(dipoles.dipoles) ** 2).sum()

    inv_alpha = np.tile(bulk, (count, 1))
    amplitude, absorbed = finite(200, inv_alpha, np.arange(count) - 200.0)
    far = dc.infinite_far_field(lossy, DRIVE, POLAR, 0.4)
    np.testing.assert_allclose(far.amplitude[:2], amplitude[:2], rtol=1e-5)
    assert far.directivity[2] == 0
    power = dc.infinite_power(lossy, DRIVE)
    assert power.absorbed + power.guided.sum() == pytest.approx(absorbed, rel=1e-3)

    inv_alpha[:2] = END.inv_alpha
    amplitude, absorbed = finite(0, inv_alpha, np.append([-0.1, 1.1], np.arange(2, count)))
    far = dc.end_far_field(lossy, POLAR, 0.4, drive=DRIVE, **options)
    np.testing.assert_allclose(far.amplitude, amplitude, rtol=1e-5)
    power = dc.semi_infinite_power(lossy, DRIVE, **options)
    assert_balances(power)
    assert power.absorbed + power.guided.sum() == pytest.approx(absorbed, rel=1e-3)
    assert power.radiated == pytest.approx(float(far.radiated), rel=1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradients_with_and_without_loss_and_lowering():
    def observe(t, loss):
        bulk = dc.Chain(dc.Particle(1.5 * t - 1j * loss * t, 0.5 - 2j * loss), 1.82 * t)
        half, drive = dc.half_chain(bulk), t * DRIVE
        total = dc.end_far_field(half, jnp.array([2 * t, np.pi]), t).directivity.sum()
        total += dc.infinite_far_field(bulk, drive, t, t).directivity
        ended = dc.semi_infinite_power(half, drive, gaps=t * GAPS)
        for power in (ended, dc.infinite_power(bulk, drive)):
            total += power.delivered + 2 * power.radiated + 3 * power.absorbed + 4 * power.guided[0]
        return total

    value_and_grad = jax.jit(jax.value_and_grad(observe))
    for loss in (0.0, 0.1):
        expected = central_difference(lambda t, loss=loss: value_and_grad(t, loss)[0], 1.0, 1e-4)
        np.testing.assert_allclose(value_and_grad(1.0, loss)[1], expected, rtol=1e-7)
    # The derivative by the loss holds at no loss too.
    by_loss = jax.jit(jax.value_and_grad(observe, argnums=1))
    values = [by_loss(1.0, loss)[0] for loss in (0.0, 1e-5, 2e-5)]
    np.testing.assert_allclose(by_loss(1.0, 0.0)[1], np.dot([-1.5e5, 2e5, -0.5e5], values), 1e-5)
    assert np.isnan(value_and_grad(-1.0, 0.1)[0])
    assert_lowers_for_cuda(value_and_grad, 1.0, 0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda c: dc.end_far_field(c, 3, mode=4), "from 0 to 3"),
        (lambda c: dc.end_far_field(c, 3, mode=1, drive=DRIVE), "not both"),
        (lambda c: dc.end_far_field(c, 180), "radians"),
        (lambda c: dc.semi_infinite_power(c, None), "`drive`"),
        (lambda c: dc.infinite_power(c, np.ones((3, 6))), r"\[K, 2\]"),
        (lambda c: dc.infinite_far_field(dc.Chain(END, 1), DRIVE, 1), "one particle"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(chain(0.2, 0, 0))
