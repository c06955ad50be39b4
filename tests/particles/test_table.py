"""Bodies by interpolation. The expected values are the elements' own, at places off the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_for_cuda, central_difference, exhaustive

import diffchain as dc
from diffchain.particles.revolution import fraction
from diffchain.particles.revolution.table import Box

AIR = dc.Host()
PILLAR = {"radius": (170, 200), "height": 330, "wavelength": 1550, "refractive_index": 3.48}


def distance(found, expected):
    return (abs(found - expected).max((-2, -1)) / abs(expected).max((-2, -1))).max()


def absorption(particle):
    matrix = np.asarray(particle.matrix)
    return -(matrix + matrix.conj().mT + 2 * matrix.conj().mT @ matrix).trace(0, -2, -1).real


def test_a_shared_denominator_finds_a_pole_beside_the_grid():
    def functions(x, y):
        return np.stack([np.exp(k * x) * np.cos(y / k) for k in (0.5, 1, 1.5, 2)], -1) + np.stack(
            [0.01 * k / (x - 0.3 + 0.2 * y + 0.01j) for k in (1, -2, 3, 1j)], -1
        )

    counts = 17, 17
    fitter, data = fraction.Fitter(counts), functions(*fraction.grid(counts).T)
    below = fitter.denominator(data)
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    terms = np.polynomial.chebyshev.chebvander2d(x, y, [16, 16]) @ fitter.coefficients
    assert (
        abs(terms @ (below[:, None] * data) / (terms @ below)[:, None] - functions(x, y)).max()
        < 1e-6
    )
    assert fitter.misfits(data, below).max() < 1e-5 < 0.01 < fitter.misfits(data, 1 + 0 * below)[0]


def test_a_box_has_an_axis_for_each_way_in_which_the_bodies_differ():
    k, size = np.meshgrid([1.0, 1.2], [0.5, 0.7])
    for lengths, axes in [
        ((k, 2 * k), 1),
        ((size, 2), 1),
        ((2, size), 1),
        ((k * size, k), 2),
        ((k * size, k * size.T), 2),
    ]:
        assert np.count_nonzero(Box.around(lengths, 12.0).half) == axes
    faint, metal = (Box.around((1, 1), eps) for eps in (12 + 1e-8j, [-11 + 1j, -20 + 9j]))
    assert faint.lossless and faint.half[-1] and not metal.lossless
    ends = metal.bodies(np.array([[0, 0, -1], [0, 0, 1]]) / 1.001)[1]
    np.testing.assert_allclose(np.sort(ends), [-20 + 9j, -11 + 1j])


@pytest.mark.parametrize(
    ("shape", "changes", "message"),
    [
        ("cube", {}, "`shape` must be"),
        ("cone", {}, "has the lengths top_radius"),
        ("cylinder", {"radius": (1, 2, 3)}, "one number or a range"),
        ("cylinder", {"radius": (0, 200)}, "`radius` must be positive"),
        ("cylinder", {"radius": (10, 200)}, "from 0.1 to 10 times its diameter"),
        ("cylinder", {"axis": "y"}, "`axis` must be"),
    ],
)
@pytest.mark.unwrapped
def test_bad_arguments_are_refused_before_any_solve(shape, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dc.BodyTable(shape, **PILLAR | changes)


@pytest.mark.slow
def test_a_table_gives_the_elements_bodies_and_refuses_others():
    table, radii = dc.BodyTable("cylinder", **PILLAR), np.array([171.3, 198.2])
    found, expected = table(radius=radii), AIR.cylinder(radii, 330, 1550, 3.48)
    assert distance(found.matrix, expected.matrix) < 1e-6 > table.error and table.solves < 25
    np.testing.assert_allclose(found.error, expected.error, atol=1e-5)
    assert found.lossless and abs(absorption(found)).max() < 1e-14
    with pytest.raises(ValueError, match="outside the ranges"):
        table(radius=np.array([171.3, 201.0]))
    with pytest.raises(TypeError, match=r"takes \['radius'\]"):
        table(radius=180, height=330)


@exhaustive
def test_it_passes_the_transforms():
    table = dc.BodyTable("cylinder", **PILLAR, axis="x")

    def extinction(particle):
        return -particle.matrix.trace().real

    slopes = jax.jit(jax.vmap(jax.grad(lambda r: extinction(table(radius=r)))))(jnp.array([183.0]))
    expected = central_difference(
        lambda r: extinction(AIR.cylinder(r, 330, 1550, 3.48)), 183.0, 0.05
    )
    np.testing.assert_allclose(slopes, [expected], 1e-5)
    outside = jax.jit(lambda table, r: table(radius=r))(table, jnp.array([150.0, 180.0]))
    assert np.isnan(outside.matrix).any((1, 2)).tolist() == [True, False]
    assert_lowers_for_cuda(lambda r: table(radius=r).matrix, 180.0)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.grad(lambda height: dc.BodyTable("cylinder", **PILLAR | {"height": height}).error)(1.0)


@exhaustive
@pytest.mark.parametrize(
    ("shape", "given"),
    [
        (
            "cylinder",
            {"radius": 5.1, "height": 10.1, "wavelength": (40, 66), "refractive_index": 6.3},
        ),
        ("cylinder", PILLAR | {"wavelength": (1530, 1570)}),
        ("cylinder", PILLAR | {"refractive_index": 3.48 + 1e-9j}),
        (
            "spheroid",
            {"radius": (15, 25), "height": 80, "wavelength": 650, "refractive_index": 0.2 + 3j},
        ),
    ],
)
def test_every_entry_and_a_faint_absorption_keep_their_digits(shape, given):
    table, random = dc.BodyTable(shape, **given), np.random.default_rng(0)
    values = {k: random.uniform(*v, 6) for k, v in given.items() if isinstance(v, tuple)}
    found, expected = table(**values), getattr(AIR, shape)(**given | values)
    root = np.sqrt(abs(np.diagonal(expected.matrix, 0, 1, 2)).reshape(6, -1, 2).max(-1)).repeat(
        2, 1
    )
    assert distance(found.matrix, expected.matrix) < 1e-6
    assert abs((found.matrix - expected.matrix) / (root[:, None] * root[..., None])).max() < 1e-5
    np.testing.assert_allclose(absorption(found), absorption(expected), 1e-4, 1e-14)


@exhaustive
def test_it_holds_at_a_complex_frequency():
    given = PILLAR | {"radius": 187, "wavelength": (1450 + 60j, 1650 + 60j)}
    wavelengths = np.array([1470 + 50j, 1600 + 5j, 1555])
    found = dc.BodyTable("cylinder", **given)(wavelength=wavelengths)
    assert distance(found.matrix, AIR.cylinder(187, 330, wavelengths, 3.48).matrix) < 1e-5
