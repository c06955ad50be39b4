"""Every public numerical function under JAX's transforms, with its arguments made in the trace.

A row is a function of one number t near 1. Its key starts with the public name that it calls.
A new function needs a row in `SOLVERS` or `OTHERS`; a new kind of particle, one entry in `KINDS`.
`make test-optimized` runs this under XLA's default flags: some faults need the optimizer.
"""

import gc
import inspect
import itertools
import shutil
import tempfile
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from release.calls import POINTS, POLAR, SITES, STORED, TURN, pattern
from support import central_difference

import diffchain as dc

MATERIAL = dc.load_material(STORED / "index.csv")
MAGNETIC = dc.load_material(STORED.parents[1] / "io" / "materials" / "permeability-columns.csv")
POLES = MATERIAL.fit((1300, 1600), loss_tolerance=1, max_poles=1)
PERIOD = 450.0
HEIGHTS = np.array([0.0, 470.0, 905.0, 1390.0, 1810.0])
CLUSTER = np.array([[0, 0, 0], [400, 230, 90], [-130, 450, 500], [20, -40, 990], [0, 0, 1500.0]])
OFFSETS = np.array([0.0, 0.3])


def period(t):
    """Not a power of two, so that z / period rounds."""
    return PERIOD * t**2


def kd(t):
    return 2 * np.pi * period(t) / (1550 * t)


def along(t):
    return HEIGHTS / period(t)


def gaps(t):
    return np.array([510.0, 430.0]) / period(t)


def pair(t):
    return dc.Particle(1.5 * t, 0.5 * t**2)


def tensor(t):
    """Anisotropic, bianisotropic and not reciprocal, so that no two modes are alike."""
    mixing = 0.05 * (pattern(6, 6) + pattern(6, 6).conj().T)
    inverse = np.diag([1.5, 1.2, 6.0, 0.7, 0.5, 7.0]) + mixing
    return dc.TensorParticle.from_inv_alpha(jnp.tensordot(t, inverse, 0, precision="highest"))


class Kind(NamedTuple):
    """A kind of particle: `particle(t)` broadcasts over t, and a drive has `width` components.

    Compiling is what takes the time, so `compiled` may name only some of the solvers. All of
    `solvers` are lowered. None stands for all.
    """

    particle: Any
    width: int
    options: dict = {}
    compiled: str | None = None
    solvers: str | None = None


KINDS = {
    "pair": Kind(pair, 2),
    "lossy": Kind(
        lambda t: dc.Particle(-0.2 * t, 0.1 * t).with_loss(0.01 * t),
        2,
        {"polarization": "z"},
        solvers="guided_modes finite_response",
    ),
    "tensor": Kind(tensor, 6, compiled="mode_matrix determinant finite_response"),
    "spheres": Kind(
        lambda t: dc.TMatrix.sphere(0.8 * t**0.1, 3.48 * t**0.1, 2),
        4,
        compiled="determinant mode_field reflection near_field finite_power",
    ),
    "cell": Kind(
        lambda t: dc.Cell(
            pair(jnp.asarray(t)[..., None] * np.ones((1,) * jnp.ndim(t) + (2,))),
            OFFSETS * jnp.mean(t),
        ),
        4,
        compiled="determinant near_field",
    ),
}


class Case:
    """The arguments of the solvers, for one kind of particle at one t."""

    def __init__(self, kind, t):
        self.kind, self.t, self.chain = kind, t, dc.Chain(kind.particle(t), kd(t))
        self.end = {"end": kind.particle(t * np.array([1.2, 0.9])), "gaps": gaps(t)}

    def call(self, function, *arguments, **options):
        return function(self.chain, *arguments, **options, **self.kind.options)

    def drive(self, sites=3):
        return jnp.exp(1j * self.t * np.arange(sites))[:, None] * pattern(sites, self.kind.width)

    @cached_property
    def half(self):
        return self.call(dc.half_chain)

    @cached_property
    def opened(self):
        left = self.half if self.chain.particle.symmetry == "spherical" else self.chain
        return dc.open_junction(left, self.half, gaps(self.t))

    @property
    def middle(self):
        return pair(self.t * np.array([1.2])).with_loss(0.1 * self.t)


def ringing(kd, t):
    return dc.Chain(dc.Particle.sphere(0.45 * t**0.1 * kd, 3.48), kd)


# Functions of a `Case` and its t.
SOLVERS = {
    "modes": {
        "mode_matrix": lambda c, t: c.call(dc.mode_matrix, (2.3 + 0.1j) * t),
        "determinant": lambda c, t: c.call(dc.determinant, 2.3 * t),
        "guided_modes": lambda c, t: c.call(dc.guided_modes),
        "complex_modes": lambda c, t: c.call(dc.complex_modes),
        "mode_field": lambda c, t: c.call(dc.mode_field, 2.3 * t, c.drive()[1], POINTS / t),
        "sax_straight": lambda c, t: dc.sax_straight(lambda nm: c.chain, **c.kind.options)(
            wl=1.55 * t, periods=3
        ),
    },
    "infinite": {
        "green": lambda c, t: c.call(dc.green, SITES),
        "green_parts": lambda c, t: c.call(dc.green_parts, SITES),
        "infinite_response": lambda c, t: c.call(dc.infinite_response, c.drive(), SITES),
        "infinite_far_field": lambda c, t: c.call(dc.infinite_far_field, c.drive(), POLAR * t),
        "infinite_power": lambda c, t: c.call(dc.infinite_power, c.drive()),
        "launch_efficiency": lambda c, t: c.call(dc.launch_efficiency, c.drive()),
    },
    "ends": {
        "half_chain": lambda c, t: dc.reflection(c.half),
        "reflection": lambda c, t: dc.reflection(c.half, **c.end),
        "semi_infinite_response": lambda c, t: dc.semi_infinite_response(
            c.half, c.drive(), SITES[1:], **c.end
        ),
        "end_far_field": lambda c, t: dc.end_far_field(c.half, POLAR * t, **c.end),
        "beam_coupling": lambda c, t: dc.beam_coupling(c.half, 1.5 * t, 1 - 2 * t, **c.end),
        "semi_infinite_power": lambda c, t: dc.semi_infinite_power(c.half, c.drive(), **c.end),
        "reflected_power": lambda c, t: dc.reflected_power(c.half, **c.end),
        "returned_power": lambda c, t: dc.returned_power(c.half, c.drive(), **c.end),
        "end_directivity": lambda c, t: dc.end_directivity(c.half, **c.end, polar=2.5 * t),
    },
    "junctions": {
        "open_junction": lambda c, t: dc.junction(c.opened, middle=c.middle).absorbed,
        "junction": lambda c, t: dc.junction(c.opened, middle=c.middle),
        "junction_response": lambda c, t: dc.junction_response(
            c.opened, middle=c.middle, sites=SITES[1:], port=1
        ),
        "junction_far_field": lambda c, t: dc.junction_far_field(
            c.opened, middle=c.middle, polar=POLAR * t
        ),
        "transmitted_power": lambda c, t: dc.transmitted_power(
            c.opened, middle=c.middle, max_loss=1
        ),
        "sax_junction": lambda c, t: dc.sax_junction(
            lambda nm: dc.junction(c.opened, middle=c.middle.with_loss(nm / 1e5))
        )(wl=1.55 * t),
    },
    "finite": {
        "finite_response": lambda c, t: c.call(dc.finite_response, c.drive(5), along(t)),
        "finite_response sweep": lambda c, t: c.call(
            dc.finite_response, c.drive(5), along(t), solver="sweep"
        ),
        "finite_response krylov": lambda c, t: c.call(
            dc.finite_response, c.drive(5), solver="krylov"
        ),
        "near_field": lambda c, t: c.call(
            dc.near_field, c.drive(5), POINTS / t, positions=along(t)
        ),
        "far_field": lambda c, t: c.call(
            dc.far_field, c.drive(5), POLAR * t, 0.6 * t, positions=along(t)
        ),
        "cross_sections": lambda c, t: dc.cross_sections(c.chain, along(t), 0.7 * t, t),
        "purcell_factor": lambda c, t: dc.purcell_factor(
            c.chain, POINTS[0] / t, pattern(6) + t, along(t)
        ),
        "finite_power": lambda c, t: c.call(
            dc.finite_power,
            c.drive(5),
            c.call(dc.finite_response, c.drive(5), along(t)).dipoles,
            positions=along(t),
        ),
    },
}


def turn(t):
    cos, sin = jnp.cos(t), jnp.sin(t)
    return jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def table():
    """The stored T-matrix and its host, made to vary with the wavelength."""
    scale = np.linspace(0.8, 1, 6)
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := shutil.copy(STORED / "cluster.tmat.h5", folder), "r+") as file:
            for name, factor in [
                ("tmatrix", np.sin(scale)[:, None, None] ** 4),
                ("angular_vacuum_wavenumber", scale),
                ("embedding/relative_permittivity", scale),
            ]:
                old = file.pop(name)
                file.create_dataset(name, data=factor * old[()]).attrs.update(old.attrs)
        return dc.load_tmatrix(path)


TABLE = table()


def multipoles(t):
    return dc.TMatrix.sphere(0.8 * t, 3.48 * t, 2)


# Functions of t alone.
OTHERS = {
    "resonances": {
        "resonances": lambda t: dc.resonances(
            partial(ringing, t=t), 2 * t, 0.15, positions=along(t), m=0, max_count=6
        ),
    },
    "periodic": {
        # A cone that does not exist has no angle.
        "cross_sections infinite": lambda t: eqx.tree_at(
            lambda result: result.polar,
            dc.cross_sections(dc.Chain(pair(t), 4 * t), None, t),
            replace_fn=lambda polar: polar[0],
        ),
        "purcell_factor infinite": lambda t: dc.purcell_factor(
            dc.Chain(pair(t), kd(t)), POINTS[0] / t, pattern(6) + t
        ),
    },
    "following": {
        "follow_resonance": lambda t: dc.follow_resonance(
            ringing, t * np.array([1, 0.9]), 2.03, positions=along(t), m=0
        ),
        "quality_factor": lambda t: dc.quality_factor(
            ringing, 0.9 * t, 1.0, 2.03, positions=along(t), m=0
        ),
        "bound_state": lambda t: dc.bound_state(
            lambda kd: dc.Chain(dc.TMatrix.sphere(0.4 * kd, 15**0.5 * t, 2), kd), 0.05, 3.6, m=0
        ),
    },
    "formulas": {
        "polylog": lambda t: [dc.polylog(s, t * np.array([0.3 + 0.9j, -4])) for s in range(4)],
        "lattice_sums": lambda t: [dc.lattice_sums(kd(t), b * t) for b in (2.3, 0.5 + 0.4j)],
        "dispersion_branches": lambda t: dc.dispersion_branches(kd(t), 2.3 * t, 0.5 * t),
        "one_way_window": lambda t: dc.one_way_window(kd(t)),
        "plane_wave": lambda t: dc.plane_wave(kd(t), along(t), 0.7 * t, t, amplitudes=(t, 0.5j)),
        "dipole_source": lambda t: dc.dipole_source(kd(t), along(t), POINTS[0] / t, t * pattern(6)),
        "zak_phase": lambda t: dc.zak_phase(
            dc.Chain(dc.Cell(dc.Particle(t * np.array([9, 30]), np.inf), OFFSETS * t), 1.0),
            2.0,
            polarization="z",
        ),
        "lattice_sums lmax": lambda t: dc.lattice_sums(kd(t), 2.3 * t, lmax=2),
        "point_source": lambda t: dc.point_source(t * pattern(2), 1, 3),
        "to_channels": lambda t: dc.to_channels(t * pattern(3, 2)),
        "from_channels": lambda t: dc.from_channels(t * pattern(3, 2), polarization="y"),
        "squared_error": lambda t: dc.squared_error(t**2, 0.3 * t),
        "over_cases": lambda t: dc.over_cases(jnp.sin, t * np.arange(3)),
        "fabrication_errors": lambda t: dc.fabrication_errors({"r": t * np.ones(2)}, samples=3),
    },
    "sweeps": {
        "bands": lambda t: dc.bands(lambda f: dc.Chain(pair(f), kd(f)), t * np.array([1, 1.01])),
        "follow_mode": lambda t: dc.follow_mode(
            dc.Chain(pair(t * np.array([1, 1.01])), kd(t)), 2.3 * t
        ),
        "reflection_map": lambda t: dc.reflection_map(kd(t), t * np.array([1.5]), -t * np.ones(2)),
    },
    "clusters": {
        "finite_response cluster": lambda t: dc.finite_response(
            dc.Chain(pair(t), kd(t)), t * pattern(5, 6), CLUSTER / period(t)
        ),
        "collective_modes": lambda t: dc.collective_modes(
            kd(t), CLUSTER / period(t), pattern(3) + t
        ),
        "far_field cluster": lambda t: dc.far_field(
            dc.Chain(pair(t), kd(t)),
            pattern(5, 6),
            POLAR,
            positions=CLUSTER / period(t),
            max_size=9,
        ),
    },
    "substrates": {
        "Substrate": lambda t: dc.cross_sections(
            dc.Chain(pair(t), kd(t), dc.Substrate(1.45 * t, 0.6 / t)), along(t), 1.2 * t, 3 * t
        ),
        "Substrate near_field": lambda t: dc.near_field(
            dc.Chain(pair(t), kd(t), dc.Substrate((0.2 + 3j) * t, 0.6 / t)),
            pattern(3, 6),
            POINTS / t,
        ),
    },
    "substrate ends": {
        "Substrate reflection": lambda t: dc.reflection(
            dc.Chain(pair(t), kd(t) / 2, dc.Substrate(1.2 * t, 0.9 / t)), pair(t * np.array([1.2]))
        ),
    },
    "bodies": {
        "Host.cylinder": lambda t: dc.Host(1.33 * t).cylinder(
            190 * t, 330 / t, 1550 / t, 3.48 * t, 1, axis="x"
        ),
        "Host.cone": lambda t: dc.Host().cone(150 / t, 190 * t, 330 * t, 1550, 3.48 * t, 1),
        "Host.spheroid": lambda t: dc.Host().spheroid(40 * t, 160 / t, 650, (0.2 + 3j) * t, 1),
    },
    "particles": {
        "Cell": lambda t: dc.Cell(pair(t), t * OFFSETS),
        "truncation_error": lambda t: dc.truncation_error(lambda p: p.matrix[6, 6], multipoles(t)),
        "dipole_validity": lambda t: dc.dipole_validity(0.8 * t, 3.48 * t, kd(t)),
        "Particle": lambda t: dc.Particle(t, np.inf).polarizability,
        "Particle.imbalanced": lambda t: dc.Particle.imbalanced(-400 * t, 100 * t, "6pi"),
        "Particle.sphere": lambda t: [dc.Particle.sphere(0.8 * t, n * t) for n in (3.48, 0.2 + 3j)],
        "Particle.magnetodielectric_sphere": lambda t: dc.Particle.magnetodielectric_sphere(
            0.8 * t, 6 * t, 2 * t
        ),
        "Particle.core_shell": lambda t: dc.Particle.core_shell(0.3 * t, 0.8 * t, 3j + t, 3.5 * t),
        "Particle.lorentz": lambda t: dc.Particle.lorentz(
            0.9 * t, electric=dc.Resonance(t**2, 0.2 * t, 0.01 * t)
        ),
        "Particle.drude": lambda t: dc.Particle.drude(0.2 * t, t, 1.9 / t, 0.02 * t),
        "Particle.with_loss": lambda t: pair(t).with_loss(0.1 * t),
        "TensorParticle": lambda t: dc.TensorParticle(0.5j * t * np.eye(6)),
        "TensorParticle.isotropic": lambda t: dc.TensorParticle.isotropic(pair(t)),
        "TensorParticle.from_inv_alpha": lambda t: dc.TensorParticle.from_inv_alpha(
            t * np.ones((6, 6))
        ),
        "TensorParticle.rotated": lambda t: tensor(t).rotated(turn(t)),
        "TensorParticle.ellipsoid": lambda t: dc.TensorParticle.ellipsoid(
            t * np.array([0.1, 0.2, 0.3]), 9 * t, rotation=turn(t)
        ),
        "Host.kd": lambda t: dc.Host(1.33 * t).kd(PERIOD * t, 1550 / t),
        "Host.sphere": lambda t: dc.Host(1.33 * t).sphere(200 * t, 1550 / t, 3.48 * t),
        "Host.magnetodielectric_sphere": lambda t: dc.Host(1.33 * t).magnetodielectric_sphere(
            200 * t, 1550 / t, 6 * t, 2 * t
        ),
        "Host.core_shell": lambda t: dc.Host(1.33 * t).core_shell(
            50 * t, 200 * t, 1550 / t, 3j + t, 3.5 * t
        ),
        "Host.ellipsoid": lambda t: dc.Host(1.33 * t).ellipsoid(
            t * np.array([20, 30, 40]), 1550 / t, 9 * t, rotation=TURN
        ),
        "Material.refractive_index": lambda t: MATERIAL.refractive_index(1550 * t),
        "Material.permittivity": lambda t: MATERIAL.permittivity(1550 * t),
        "Material.permeability": lambda t: MAGNETIC.permeability(3.1e7 * t),
        "PoleModel.refractive_index": lambda t: POLES.refractive_index((1550 + 20j) * t),
        "PoleModel.permittivity": lambda t: POLES.permittivity((1550 + 20j) * t),
        "TMatrix": lambda t: dc.TMatrix(-0.4 * t * np.eye(16)).matrix,
        "TMatrix.sphere": multipoles,
        "TMatrix.magnetodielectric_sphere": lambda t: dc.TMatrix.magnetodielectric_sphere(
            0.8 * t, 6 * t, 2 * t, 2
        ),
        "TMatrix.core_shell": lambda t: dc.TMatrix.core_shell(0.3 * t, 0.8 * t, 3j + t, 3.5 * t, 2),
        "TMatrix.from_dipoles": lambda t: [
            dc.TMatrix.from_dipoles(p(t)).matrix for p in (pair, tensor)
        ],
        "TMatrix.dipoles": lambda t: multipoles(t).dipoles(),
        "TabulatedParticle.tmatrix": lambda t: TABLE.tmatrix(990 * t),
        "TabulatedParticle.host": lambda t: TABLE.host(990 * t),
        "TabulatedParticle.interpolation_error": lambda t: 1e3 * TABLE.interpolation_error(990 * t),
        "TMatrix.truncated": lambda t: multipoles(t).truncated(1),
        "TMatrix.rotated": lambda t: dc.TMatrix.from_dipoles(tensor(t)).rotated(turn(t)),
        "TMatrix.entries": lambda t: multipoles(t).entries([1, 2], [1, 1], [0, 1]),
    },
}

# Why each other public name has no row.
NO_ROW = {
    "it only holds its arguments or a result": """
        Chain Design DipoleValidity FiniteResponse HalfChain Host LatticeSums Material Merit Modes
        Reflection Resonance Result SParameters TabulatedParticle Variable""",
    "it is a list of cases, an error or a warning": """
        GainWarning ModeKind PassivityWarning PrecisionWarning SolverError Status StopReason""",
    "it changes JAX's settings, and computes nothing": "setup",
    "it reads or writes a file": "load_material load_result load_sweep load_tmatrix save_tmatrix",
    "the row of `Host` runs the same code": "TMatrix.cone TMatrix.cylinder TMatrix.spheroid",
    "it is a Python loop that calls the transforms itself": "optimize sweep",
    "it runs in NumPy, and returns what has the rows": "BodyTable Material.fit PoleModel",
    "its shapes depend on values, so it is documented to run outside the transforms": """
        TabulatedParticle.particle long_chain_reflection long_chain_source s_parameters
        SParameters.to_xarray SParameters.write_touchstone""",
}


def public_names():
    for name in dc.__all__:
        yield name
        if inspect.isclass(cls := getattr(dc, name)):
            for method, function in inspect.getmembers(cls, inspect.isroutine):
                module = getattr(function, "__module__", None) or ""
                if not method.startswith("_") and module.startswith("diffchain"):
                    yield f"{name}.{method}"


def name_of(key):
    return key.split()[0]


def test_every_public_name_has_a_row_or_a_reason():
    with_rows = {name_of(key) for rows in (SOLVERS | OTHERS).values() for key in rows}
    without = set(" ".join(NO_ROW.values()).split())
    assert not with_rows & without
    assert with_rows | without == set(public_names()), "Give each new public name a row."


def solve(kind, rows, t):
    case = Case(kind, t)
    return {key: row(case, t) for key, row in rows.items()}


def evaluate(rows, t):
    return {key: row(t) for key, row in rows.items()}


def programs(compiled):
    """Each group of rows as one function of t. Compiled together, they share most of the work."""
    for group, rows in OTHERS.items():
        long = (
            group not in ("formulas", "clusters")
            if compiled
            else group in ("following", "periodic", "bodies", "substrates", "substrate ends")
        )
        marks = [pytest.mark.exhaustive] * long
        yield pytest.param(partial(evaluate, rows), id=group, marks=marks)
    for (label, kind), (group, rows) in itertools.product(KINDS.items(), SOLVERS.items()):
        if names := (compiled and kind.compiled) or kind.solvers:
            rows = {key: row for key, row in rows.items() if name_of(key) in names.split()}
        if rows:
            name = f"{group}-{label}"
            usual = name in ("ends-pair", "finite-pair")
            usual |= not compiled and (label == "pair" or name == "finite-tensor")
            marks = [] if usual else [pytest.mark.exhaustive]
            yield pytest.param(partial(solve, kind, rows), id=name, marks=marks)


def outputs(program, t):
    """Each row's arrays by name, without error estimates and outlines, which have no derivative."""
    left_out = ".error", ".residual", ".outline.lengths"
    return {
        key: {
            name: jnp.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(result)
            if not (name := jax.tree_util.keystr(path)).endswith(left_out)
        }
        for key, result in program(t).items()
    }


def totals(results):
    """For each row, one real number that depends on all its outputs."""

    def total(array):
        return (jnp.where(jnp.isinf(array), 0, array).ravel() * pattern(array.size)).real.sum()

    inexact = [filter(eqx.is_inexact_array, results[key].values()) for key in sorted(results)]
    return jnp.stack([sum(map(total, arrays)) for arrays in inexact])


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for key, arrays in expected.items():
        for name, array in arrays.items():
            array = np.asarray(array) * 1
            size = np.abs(array[np.isfinite(array)]).max(initial=1e-3)
            np.testing.assert_allclose(found[key][name], array, 0, 1e-8 * size, False, key + name)


@pytest.mark.slow
@pytest.mark.parametrize("program", list(programs(compiled=True)))
def test_a_transformed_call_gives_the_eager_result(program):
    points = np.array([1.0, 1.003])
    eager = [outputs(program, t) for t in points]
    for key, arrays in eager[0].items():
        assert not any(a.any() for name, a in arrays.items() if name.endswith(".status")), key

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def differentiated(t, weights):
        results = outputs(program, t)
        return weights @ totals(results), results

    slopes = central_difference(lambda t: totals(outputs(program, t)), points[1], 1e-5)
    for key, weights, expected in zip(sorted(eager[0]), np.eye(slopes.size), slopes, strict=True):
        slope = differentiated(points[1], weights)[1]
        assert abs(expected) > 1e-4 and slope == pytest.approx(expected, rel=1e-5), key

    batch = jax.jit(jax.vmap(partial(outputs, program)))(points)
    for member, expected in enumerate(eager):
        assert_same(differentiated(points[member], weights)[0][1], expected)
        assert_same(jax.tree.map(itemgetter(member), batch), expected)


def batch_gradient(program, points):
    """Of a sum over a `vmap`, as in a design over a band. Its rules are batched after the value."""
    return jax.grad(lambda ts: jax.vmap(lambda t: totals(outputs(program, t)))(ts).sum())(points)


@pytest.mark.slow
@pytest.mark.parametrize("program", list(programs(compiled=False)))
def test_the_gradient_of_a_batch_keeps_its_axes_apart(program):
    # No other axis has this length, so one taken for another fails the tracing.
    points = np.ones(19)
    assert jax.eval_shape(partial(batch_gradient, program), points).shape == points.shape


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("program", list(programs(compiled=True)))
def test_the_gradient_of_a_batch_is_that_of_its_members(program):
    points = np.array([1.0, 1.003])
    slopes = [central_difference(lambda t: totals(outputs(program, t)), t, 1e-5) for t in points]
    found = jax.jit(partial(batch_gradient, program))(points)
    assert (np.abs(found - np.sum(slopes, 1)) < 1e-5 * np.abs(slopes).sum(1)).all()


def rough_products(text):
    """The products in lowered code that a GPU may round to TF32, with 10 bits."""
    products = ("stablehlo.dot", "stablehlo.convolution")
    lines = [line for line in text.splitlines() if any(name in line for name in products)]
    return [line.strip() for line in lines if "f32" in line and line.count("HIGHEST") < 2]


def lowered_for_cuda(function):
    traced = jax.jit(jax.value_and_grad(function)).trace(np.float32(1))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("product", [jnp.dot, jnp.convolve])
def test_a_rough_product_is_seen(product):
    def total(precision, t):
        return product(
            t * jnp.ones(3, "float32"), t * jnp.ones(3, "float32"), precision=precision
        ).sum()

    assert rough_products(lowered_for_cuda(partial(total, None)))
    assert not rough_products(lowered_for_cuda(partial(total, "highest")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffchain.PrecisionWarning")
@pytest.mark.parametrize("program", list(programs(compiled=False)))
def test_float32_lowers_for_cuda_with_full_precision_and_no_callback(program):
    # While a float64 trace lives, JAX keeps that dtype for the NumPy constants in it.
    jax.clear_caches()
    gc.collect()
    with jax.enable_x64(False):
        text = lowered_for_cuda(lambda t: totals(outputs(program, t)).sum())
    assert "callback" not in text and "lapack" not in text
    assert not rough_products(text)
