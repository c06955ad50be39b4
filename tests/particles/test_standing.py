"""Cylinders that stand on a substrate, which the finite elements solve together with it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, exhaustive

import diffchain as dc
from diffchain.coupling.block import Block
from diffchain.coupling.response import loss_matrix, response
from diffchain.coupling.substrate.interface import Surface
from diffchain.coupling.substrate.points import reflection_between
from diffchain.coupling.substrate.standing import check_clear, placed_on
from diffchain.particles.outline import Outline
from diffchain.particles.revolution.upright import radiating
from diffchain.particles.storage import Body, Footing, Recipe
from diffchain.particles.tmatrix import lowered

HOST, WAVELENGTH, SILICON, GLASS, LMAX = dc.Host(), 1550.0, 3.48, 1.45, 4
FROM_ABOVE = np.pi / 2, np.pi


def cylinder(radius=187.0, height=330.0, index=SILICON, lmax=LMAX, wavelength=WAVELENGTH):
    return HOST.cylinder(radius, height, wavelength, index, lmax, axis="x")


def on_substrate(particle, index=GLASS, centre=165.0, period=500.0, wavelength=WAVELENGTH):
    return dc.Chain(particle, HOST.kd(period, wavelength), dc.Substrate(index, centre / period))


def extinction(chain):
    return dc.cross_sections(chain, [0], *FROM_ABOVE).extinction


@functools.cache
def table():
    given = {"height": 330, "wavelength": WAVELENGTH, "refractive_index": SILICON, "axis": "x"}
    return dc.BodyTable("cylinder", radius=(180, 190), substrate_index=GLASS, **given)


def stand_in(height=1.2, axis="x", eps=12.0, lmax=2, footing=()):
    """A particle of size 1 that passes for a cylinder, unless ε is 0. No elements are solved."""
    radius, height = np.float64(1 - height**2 / 4) ** 0.5, np.float64(height)
    outline = Outline.of(radius, radius, height / 2, axis=axis, rounded=False)
    recipe = Recipe(*map(jnp.asarray, (radius * bool(eps), height, eps, float(lmax))))
    body = Body(np.zeros(()), outline, np.zeros(()), recipe, footing)
    matrix = -0.1 * np.eye(2 * lmax * (lmax + 2))
    return dc.TMatrix(matrix, size_parameter=1.0, symmetry="mirror", error=body)


def made_for(index, depth):
    return stand_in(footing=Footing(np.float64(index), np.float64(depth), np.zeros((16, 16))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("particle", "index", "depth", "message"),
    [
        (lambda: dc.TMatrix.sphere(1.0, 3.0, 2), GLASS, 0.9, "A particle cuts"),
        (stand_in, GLASS, 0.59, "A body cuts"),
        (lambda: stand_in(axis="z"), GLASS, 0.9, "cuts the sphere around a body"),
        (lambda: stand_in(eps=0.0), GLASS, 0.6, "cuts the sphere around a body"),
        (stand_in, 1.45 + 0.01j, 0.6, "absorbing substrate"),
        (stand_in, 0.2 + 3j, 0.6, "absorbing substrate"),
        (stand_in, 4.2, 0.6, "from 0.7 to 4 times"),
        (lambda: stand_in(eps=-11.0), GLASS, 0.6, "must be a dielectric"),
        (stand_in, GLASS, 0.6 + 0.01j, "own frequency"),
        (lambda: stand_in(height=0.5, lmax=8), GLASS, 0.25, "too flat for lmax = 8"),
        (lambda: made_for(GLASS, 0.6), 1.5, 0.6, "another substrate"),
        (lambda: made_for(GLASS, 0.6), np.inf, 0.6, "another substrate"),
        (lambda: made_for(np.inf, 0.6), GLASS, 0.6, "another substrate"),
        (lambda: made_for(GLASS, 0.6), GLASS, 1.5, "another height"),
        (lambda: made_for(GLASS, 0.6), None, None, "this chain has none"),
    ],
)
def test_what_may_not_lie_there_is_refused(particle, index, depth, message):
    surface = None if index is None else Surface(jnp.asarray(index), jnp.asarray(depth))
    placed = placed_on(particle(), surface, jnp.ones(()))
    with pytest.raises(ValueError, match=message):
        check_clear(placed, surface)
    assert not jax.jit(check_clear)(placed, surface)


def test_a_placed_particle_is_not_saved_as_a_free_one(tmp_path):
    with pytest.raises(ValueError, match="placed on a substrate"):
        dc.save_tmatrix(tmp_path / "placed.tmat.h5", made_for(GLASS, 0.6), wavelength_nm=WAVELENGTH)
    assert not list(tmp_path.iterdir())


def test_a_body_clear_of_the_surface_keeps_its_matrix_and_needs_no_validated_substrate():
    surface, block = Surface(jnp.asarray(0.2 + 3j), jnp.asarray(1.0)), Block("all", 2)
    placed = placed_on(free := stand_in(), surface, jnp.ones(()))
    assert check_clear(placed, surface)
    np.testing.assert_allclose(response(placed, block), response(free, block), atol=1e-15)
    with pytest.raises(ValueError, match="has been placed"):
        placed.rotated(np.eye(3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axis": "z"}, 'axis="x"'),
        ({"substrate_index": 1.45 + 0.1j}, "must be real"),
        ({"substrate_index": (1.4, 1.5)}, "cannot have a range"),
        ({"substrate_index": 5.0}, "from 0.7 to 4 times"),
        ({"substrate_index": None, "gap": 5.0}, "give `substrate_index` too"),
        ({"gap": -1.0}, "0 or more"),
    ],
)
def test_a_table_refuses_what_cannot_stand(changes, message):
    given = {"radius": (180, 190), "height": 330, "wavelength": 1550, "refractive_index": SILICON}
    with pytest.raises(ValueError, match=message):
        dc.BodyTable("cylinder", **given | {"axis": "x", "substrate_index": GLASS} | changes)


@exhaustive
@pytest.mark.parametrize("index", [0.7, 1.0, GLASS, 4.0, np.inf])
def test_the_radiating_part_has_the_eigenvalues_of_sommerfelds_integral(index):
    block, depth, origin = Block("all", 3), jnp.asarray(0.7), jnp.zeros(3)
    surface = Surface(jnp.asarray(index), depth)
    whole = np.asarray(reflection_between(block, block, surface, jnp.ones(()), origin, origin))
    expected = np.linalg.eigvalsh((whole - whole.conj().T) / 2j) * 1.5
    with jax.numpy_rank_promotion("allow"):
        orders = np.asarray(radiating(4, 3, depth + 0j, surface.index, surface.mirror)).real
    each = [np.linalg.eigvalsh(orders[m, 2 * m - 2 :, 2 * m - 2 :]) for m in (1, 1, 2, 2, 3, 3)]
    found = np.sort(np.concatenate([np.linalg.eigvalsh(orders[0]), *each]))
    np.testing.assert_allclose(found, expected, atol=1e-8 * max(1, expected.max()))


@exhaustive
@pytest.mark.parametrize(
    ("radius", "height", "period", "known", "modes"),
    [
        (187.0, 330.0, 500.0, 10.38305, {"x": 2.95069, "y": 2.99263}),
        (208.0, 208.0, 470.0, 4.54294, {"y": 2.88626}),
    ],
)
def test_silicon_on_glass_meets_the_known_answers(radius, height, period, known, modes):
    chain = on_substrate(cylinder(radius, height, lmax=8), GLASS, height / 2, period)
    assert (chain.particle.symmetry, chain.particle.lossless) == ("mirror", True)
    assert chain.particle.error < 1e-3
    assert extinction(chain) == pytest.approx(known, rel=1e-4)
    for polarization, beta_d in modes.items():
        # For a lossless guided wave the determinant has a fixed phase, and changes its sign.
        ends = (dc.mode_matrix(chain, beta_d + s, polarization=polarization) for s in (-3e-4, 3e-4))
        below, above = (np.linalg.slogdet(np.asarray(matrix))[0] for matrix in ends)
        assert below / above == pytest.approx(-1, abs=1e-2)


@exhaustive
def test_a_cylinder_on_a_mirror_is_half_of_a_free_one_of_twice_the_height():
    mirrored = on_substrate(cylinder(187.0, 200.0, lmax=8), np.inf, 100.0)
    doubled = dc.Chain(cylinder(187.0, 400.0, lmax=8), HOST.kd(600.0, WAVELENGTH))
    # The wave and its reflection, with E along z, make a standing wave whose node is at x = 0.
    wave = functools.partial(dc.plane_wave, doubled, [0], np.pi / 2)
    down, up = np.ravel(wave(np.pi)), np.ravel(wave(0.0))
    drive = min(down + up, down - up, key=lambda both: abs(both[[0, 2, 4]]).sum())
    block = Block("all", 8)
    taken = np.vdot(drive, response(doubled.particle, block) @ drive).imag
    alone = np.vdot(down, response(doubled.particle, block) @ down).imag
    assert extinction(mirrored) == pytest.approx(extinction(doubled) * taken / alone / 2, rel=2e-4)


@exhaustive
def test_a_substrate_like_the_host_changes_nothing():
    free = cylinder()
    placed = on_substrate(free, 1.0, 175.0).particle
    np.testing.assert_allclose(placed.matrix, free.matrix, atol=1e-4)


@exhaustive
def test_the_elements_meet_the_plain_matrix_where_the_sphere_clears():
    free, touching = cylinder(lmax=8), np.hypot(187.0, 165.0)
    below, above = (on_substrate(free, GLASS, touching + step) for step in (-1e-6, 1e-6))
    assert np.array_equal(above.particle.matrix, free.matrix)
    assert extinction(below) == pytest.approx(extinction(above), rel=1e-3)


@exhaustive
def test_lower_orders_agree_whether_taken_before_or_after_placing():
    free, block = cylinder(), Block("all", LMAX)
    placed = on_substrate(free).particle
    assert on_substrate(placed).particle is placed
    before, after = on_substrate(lowered(free, 2)).particle, lowered(placed, 2)
    np.testing.assert_allclose(response(before, block), response(after, block), atol=1e-12)
    short = response(placed.truncated(2), block)
    np.testing.assert_allclose(short, response(after, block), atol=1e-12)
    alpha, loss = np.asarray(response(placed, block)), np.asarray(loss_matrix(placed, block))
    np.testing.assert_allclose(alpha.conj().T @ loss @ alpha, 0, atol=1e-12)


@exhaustive
def test_arrays_and_cells_are_placed_each_at_its_own_depth():
    one = cylinder()
    cell = dc.Cell(one, [[0.0, 0, 0], [0.01, 0, 0.45], [0.2, 0, 0.9]])
    surface = Surface(jnp.asarray(GLASS), HOST.kd(165.0, WAVELENGTH))
    placed = placed_on(cell, surface, HOST.kd(1000.0, WAVELENGTH)).particles
    each = [on_substrate(one, GLASS, centre).particle for centre in (165.0, 175.0, 365.0)]
    joined = jax.tree.map(lambda *fields: jnp.stack(fields), *each)
    block = Block("all", LMAX)
    np.testing.assert_allclose(response(placed, block), response(joined, block), atol=1e-8)


def figure(radius, height, index, substrate, gap):
    chain = on_substrate(cylinder(radius, height, index), substrate, height / 2 + gap)
    return extinction(chain)


@exhaustive
def test_derivatives_match_finite_differences():
    point, steps = np.array([187.0, 330.0, SILICON, GLASS, 5.0]), [0.1, 0.1, 2e-3, 2e-3, 0.1]
    found = jax.jit(jax.grad(lambda x: figure(*x)))(point)
    for slope, unit, step in zip(found, np.eye(5), steps, strict=True):
        expected = central_difference(lambda t, unit=unit: figure(*(point + t * unit)), 0.0, step)
        assert slope == pytest.approx(expected, rel=1e-5)


@exhaustive
def test_a_complex_frequency_continues_the_real_one_and_a_faint_loss_is_a_loss():
    block = Block("all", LMAX)

    def alpha(wavelength, index=SILICON):
        particle = cylinder(index=index, wavelength=wavelength)
        return np.asarray(response(on_substrate(particle, wavelength=wavelength).particle, block))

    along, across = (alpha(WAVELENGTH + h) - alpha(WAVELENGTH - h) for h in (0.05, 0.05j))
    np.testing.assert_allclose(across, 1j * along, atol=1e-4 * abs(along).max())
    lossy = alpha(WAVELENGTH + 0j, SILICON + 1e-8j)
    absorbed = np.linalg.eigvalsh((lossy - lossy.conj().T) / 2j - 2 / 3 * lossy.conj().T @ lossy)
    assert absorbed.min() > -1e-12
    assert absorbed.max() > 1e-8


@exhaustive
def test_a_table_gives_the_same_cylinders_without_a_solve():
    def tabulated(radius):
        return extinction(on_substrate(table()(radius=radius)))

    assert tabulated(187.0) == pytest.approx(extinction(on_substrate(cylinder())), rel=1e-6)
    expected = central_difference(lambda r: extinction(on_substrate(cylinder(r))), 187.0, 0.1)
    assert jax.grad(tabulated)(187.0) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match="another substrate"):
        on_substrate(table()(radius=187.0), 1.5)
    with pytest.raises(ValueError, match="this chain has none"):
        dc.Chain(table()(radius=187.0), HOST.kd(500.0, WAVELENGTH))


@exhaustive
def test_a_table_with_a_gap_follows_the_wavelength():
    given = {"radius": 187, "height": 330, "refractive_index": SILICON, "axis": "x", "gap": 5}
    raised = dc.BodyTable("cylinder", wavelength=(1540, 1560), substrate_index=GLASS, **given)
    found, expected = (
        extinction(on_substrate(particle, GLASS, 170.0, wavelength=1547.0))
        for particle in (raised(wavelength=1547.0), cylinder(wavelength=1547.0))
    )
    assert found == pytest.approx(expected, rel=1e-6)
