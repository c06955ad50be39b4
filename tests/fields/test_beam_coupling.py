"""A Gaussian beam's coupling, against a driven chain and against the end's far field.

The known values come from a chain of 640 sites that was driven by a sum of plane waves.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, exhaustive

import diffchain as dc
from diffchain.coupling.block import Block
from diffchain.design.long_feeds import long_chain_beam
from diffchain.fields.beam import beam_for
from diffchain.fields.beam_field import beam_terms

AIR = dc.Host()
KD = float(AIR.kd(450, 1550))
DIPOLES = dc.Chain(dc.Particle.sphere(0.84, 3.48), 1.8)
GAPS = np.array([1.2, 0.95])
JONES = {"x": (1, 0), "y": (0, 1), 1: np.array([1, 1j]) / 2**0.5}


def spheres(*radii, index=3.48):
    return AIR.sphere(np.squeeze(radii), 1550, index, lmax=2)


def gauss(edges, count):
    """A rule between the edges, whose nodes crowd at each of them."""
    x, w = np.polynomial.legendre.leggauss(count)
    share, w = (1 + np.sin(np.pi / 2 * x)) / 2, w * np.pi / 4 * np.cos(np.pi / 2 * x)
    low, width = np.asarray(edges)[..., :-1, None], np.diff(edges)[..., None]
    return (x.reshape(*low.shape[:-2], -1) for x in (low + width * share, width * w))


def plane_waves(kd, waist, focus, jones, polar, azimuth, index=1):
    """The beam's parts along θ̂ and φ̂, and its power, for unit steps in both angles."""
    size = index**1.5 * np.cos(polar) * np.exp(-((index * kd * waist * np.sin(polar)) ** 2) / 4)
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    way = np.stack([np.sin(polar) * cos, np.sin(polar) * sin, np.cos(polar) + 0 * cos], -1)
    parts = np.stack([jones[0] * cos + jones[1] * sin, jones[1] * cos - jones[0] * sin], -1)
    weight = size * np.sin(polar) * np.exp(-1j * index * kd * way @ focus)
    return weight[..., None] * parts, np.pi * size**2 * np.sin(polar) / index + 0 * cos


def driven(chain, waist, focus, name, sites=200):
    """The modes' amplitudes under the beam's field on so many sites, faded out towards the last."""
    polar, weights = gauss([0, np.pi / 2], 420)
    polar, azimuth = np.broadcast_arrays(polar[:, None], np.arange(16) * np.pi / 8)
    parts, power = plane_waves(chain.kd, waist, focus, JONES[name], polar, azimuth)
    steps = weights[:, None] * np.pi / 8
    whole = chain.particle.symmetry == "none"
    block = {} if whole else {"polarization" if isinstance(name, str) else "m": name}

    def wave(*angles):
        return dc.plane_wave(chain, [0], *angles[:2], amplitudes=angles[2], **block)[0]

    rings = np.einsum("qa,qan->qn", steps, jax.vmap(jax.vmap(wave))(polar, azimuth, parts))
    drive = np.exp(1j * chain.kd * np.outer(range(sites), np.cos(polar[:, 0]))) @ rings
    ramp = np.cumsum(np.kaiser(sites - 10, 22))
    drive[10:] *= (1 - ramp / ramp[-1])[:, None]
    solved = dc.semi_infinite_response(chain, drive, [0], tolerance=1e-6, **block)
    return solved.amplitude / np.sqrt(2 * (steps * power).sum())


def overlap(half, waist, focus, name, **ending):
    """The share that the first mode takes, from the far field that it radiates."""
    kd, substrate = float(half.chain.kd), half.chain.substrate
    n, total, power = float(substrate.refractive_index) if substrate else 1.0, 0, 0
    for start, own, other in (np.pi, 1, n), (0, n, 1):
        polar, weights = gauss([0, np.arccos(min(other / own, 1)) or 0.3, np.pi / 2], 48)
        kink = (other**2 - (own * np.cos(polar)) ** 2) / (own * np.sin(polar)) ** 2
        kink = np.arcsin(np.sqrt(np.where((kink > 0) & (kink < 1), kink, 0.5)))
        edges = np.outer(kink, [0, -1, 0, 1, 0]) + np.pi / 2 * np.array([-1, 0, 0, 0, 1])
        azimuth, steps = gauss(start + edges, 24)
        polar, steps = polar[:, None] + 0 * azimuth, weights[:, None] * steps
        parts, density = plane_waves(kd, waist, focus, JONES[name], polar, azimuth, own)
        far = dc.end_far_field(half, np.pi - polar, azimuth - np.pi, **ending)
        total += (steps * ((parts * far.amplitude) @ np.array([1, -1]))).sum()
        power += (steps * density).sum()
    return abs(total) ** 2 / (4 * power)


@pytest.mark.parametrize(
    ("waist", "focus", "radii", "share", "within"),
    [
        (700, 0, (200, 200), 0.89328622, 1e-8),
        (2500, 0, (200, 200), 0.215, 5e-4),
        (1500, -900, (160, 180), 0.495345, 2e-6),
    ],
)
def test_the_known_couplings_of_silicon_spheres(waist, focus, radii, share, within):
    found = dc.beam_coupling(
        dc.Chain(spheres(200), KD), waist / 450, focus / 450, end=spheres(*radii)
    )
    assert found.ok and abs(found.power[0] - share) < within and found.error < 1e-9
    assert found.power[0] == pytest.approx(abs(found.amplitude[0]) ** 2) == found.past_end[0]


def test_any_beam_couples_as_its_overlap_with_the_far_field():
    half, random = dc.half_chain(dc.Chain(spheres(200), KD)), np.random.default_rng(5)
    for waist in (0.2, 1.5, 12):
        end, focus = spheres(*random.uniform(100, 210, 2)), random.normal(0, 3)
        found = dc.beam_coupling(half, waist, focus, end=end).power[0]
        assert found == pytest.approx(overlap(half, waist, [0, 0, focus], "x", end=end), abs=1e-9)


def gyrotropic():
    inverse = np.diag([2.0, 1.7, 2.5, 1.6, 1.9, 2.2]).astype(complex)
    inverse[0, 1], inverse[0, 4], inverse[2, 1] = 0.2j, 0.15, 0.1
    inverse += np.triu(inverse, 1).conj().T + np.tril(inverse, -1).conj().T
    return dc.Chain(dc.TensorParticle(np.linalg.inv(inverse / 2 - (0.3 + 2j / 3) * np.eye(6))), 1.8)


def cells(*places):
    return dc.Chain(dc.Cell(dc.Particle(np.array([6.0, 6.3]), np.array([6.4, 6.1])), places), 1.0)


def disks():
    return dc.Chain(AIR.cylinder(187, 300, 1550, 3.48, lmax=2, axis="x"), AIR.kd(480, 1550))


LONGEST = pytest.mark.slow, pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("chain", "name"),
    [
        pytest.param(lambda: DIPOLES, "y", marks=pytest.mark.slow, id="dipoles"),
        pytest.param(
            lambda: dc.Chain(spheres(200, index=3.48 + 1e-3j), KD), 1, marks=LONGEST, id="lossy"
        ),
        pytest.param(gyrotropic, "y", marks=LONGEST, id="not reciprocal"),
        pytest.param(lambda: cells(0, 0.47), "x", marks=LONGEST, id="dimers"),
        pytest.param(
            lambda: cells((0.02, 0, 0), (-0.02, 0.01, 0.47)), "x", marks=LONGEST, id="zigzag"
        ),
        pytest.param(disks, "y", marks=LONGEST, id="disks"),
    ],
)
def test_the_amplitudes_are_those_of_a_driven_chain(chain, name):
    chain, focus = chain(), np.array([0.3, -0.2, -1.5])
    found = dc.beam_coupling(chain, 1.4, focus, **{"m" if name == 1 else "polarization": name})
    # A mode that is too close to the light line needs more sites than are driven.
    bound = np.asarray(found.modes.found & (abs(found.modes.light_line_offset) > 0.25))
    assert found.ok and found.power[bound].sum() > 0.01 and found.power.sum() < 1
    assert abs(found.amplitude - driven(chain, 1.4, focus, name))[bound].max() < 1e-7


@exhaustive
@pytest.mark.parametrize(("index", "name"), [(1.45, "y"), (1.45, "x"), (1.0, "x"), (0.8, "x")])
def test_on_a_substrate_both_halves_of_the_beam_count(index, name):
    chain = dc.Chain(spheres(205), KD, dc.Substrate(index, 220 / 450))
    half, ending = dc.half_chain(chain, polarization=name), {"end": spheres(160, 190), "gaps": GAPS}
    for waist, focus in (1.0, 0.0), (5.0, np.array([-4.0, 2.0, 1.0])):
        found = dc.beam_coupling(half, waist, focus, **ending).power[0]
        place = focus + np.array([0, 0, 2 - GAPS.sum()])
        assert found == pytest.approx(overlap(half, waist, place, name, **ending), abs=1e-9)


@exhaustive
@pytest.mark.parametrize("substrate", [None, dc.Substrate(1.45, 220 / 450)], ids=["free", "glass"])
def test_a_long_finite_chain_agrees_past_a_lossy_end(substrate):
    chain = dc.Chain(spheres(205, index=3.48 + 1e-4j), KD, substrate)
    options = {"end": spheres(160, 190), "gaps": GAPS, "polarization": "y"}
    found = dc.beam_coupling(chain, 2.0, -1.0, **options)
    fit = long_chain_beam(chain, 2.0, -1.0, **options, max_width=1)
    assert abs(fit.power - found.past_end[0]) < 1e-6 < abs(found.power[0] - found.past_end[0])


@pytest.mark.parametrize(
    "index", [pytest.param(None, marks=pytest.mark.slow), pytest.param(1.45, marks=LONGEST)]
)
def test_the_gradient_in_everything(index):
    def coupling(x):
        kd, size, waist, aside, along, first, gap, height, n = x
        chain = dc.Chain(dc.TMatrix.sphere(size, 3.48, 2), kd, index and dc.Substrate(n, height))
        end = dc.TMatrix.sphere(jnp.stack([first, size]), 3.48, 2)
        focus, gaps = jnp.stack([aside, 0.2, along]), jnp.stack([gap, 1.0])
        return dc.beam_coupling(chain, waist, focus, end=end, gaps=gaps).power[0]

    start = np.array([KD, 205 / 450 * KD, 1.3, -0.3, 0.5, 0.7, 1.1, 0.49, 1.45])
    both = jax.jit(jax.value_and_grad(coupling))
    slopes = both(start)[1]
    for slope, way in zip(slopes, np.eye(len(start)), strict=True):
        expected = central_difference(lambda t, way=way: both(start + t * way)[0], 0.0, 2e-5)
        assert slope == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("waist", [0.0, -1.0, np.nan, np.inf])
def test_a_waist_must_be_positive(waist):
    with pytest.raises(ValueError, match="`waist` must be positive"):
        dc.beam_coupling(DIPOLES, waist)


def test_bad_input_is_named_or_gets_a_status():
    half, end = dc.half_chain(dc.Chain(spheres(200), KD)), spheres(160, 180)
    with pytest.raises(ValueError, match=r"`focus` one number or \(x, y, z\)"):
        dc.beam_coupling(half, 1.0, [0.0, 1.0])
    with pytest.raises(ValueError, match="does not couple to the polarization 'z'"):
        dc.beam_coupling(DIPOLES, 1.0, polarization="z")
    with pytest.warns(UserWarning, match="`waist` is in periods"):
        dc.beam_coupling(half, 2500.0, end=end)
    far = dc.beam_coupling(half, 1.0, -1e4, end=end)
    assert far.status == dc.Status.INACCURATE and np.isnan(far.power[0])
    with pytest.raises(ValueError, match="overlap"):
        dc.beam_coupling(half, 1.0, end=spheres(240, 240))


@pytest.mark.slow
def test_a_traced_waist_that_is_not_positive_spoils_no_other():
    half = dc.half_chain(DIPOLES)
    found = jax.vmap(lambda waist: dc.beam_coupling(half, waist))(jnp.array([-1.0, 0.0, 2.0]))
    assert found.status.tolist() == [dc.Status.INVALID_INPUT] * 2 + [dc.Status.OK]
    assert np.isnan(found.power[:2]).all() and found.power[2, 0] > 0


@pytest.mark.slow
def test_the_drawn_field_of_a_wide_beam_is_the_paraxial_one():
    waist, x, z = 30.0, np.array([0, 20, 45]), np.array([-700.0, 10, 900])
    block = Block("all", 1)
    beam = beam_for(DIPOLES, block, "y", waist, 10.0)
    weights, rings = beam_terms(beam, block, jnp.outer(x, np.eye(3)[0]), z)
    spread = 1 + 2j * (z - 10) / (1.8 * waist**2)
    expected = np.exp(1.8j * (z - 10) - x[:, None] ** 2 / (waist**2 * spread)) / spread
    # A field of E = 1 carries the power 1/(4π) through each 1/k².
    expected *= 8**0.5 / (1.8 * waist)
    assert abs(rings[..., 1].T @ weights - expected).max() < 1e-3 * abs(expected).max()
