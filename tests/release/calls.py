"""Calls as a program written against a release makes them, in groups that compile alike."""

import dataclasses
from functools import partial
from pathlib import Path

import jax
import numpy as np

import diffchain as dc

# It holds the inputs, and a folder for each release with what that release made of them.
STORED = Path(__file__).parent / "stored"
SITES = np.array([-7, 0, 1, 40])
POLAR = np.array([0.4, 1.3, 2.9])
POINTS = np.array([[0.7, 0.4, 0.3], [-1.5, 0.9, 2.2]])
GAPS = np.array([1.15, 0.95])
# kd, a_e and a_m.
PAIRS = {
    "silicon": (1.82415057305214, 1.5021800884153, 0.51565217211868),
    "two_modes": (0.2, 10.0, 70.0),
    "electric": (0.9, -1.2, np.inf),
}
TURN = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3


def records(name):
    """The file of this name of each release that has one, the oldest first."""
    return sorted(STORED.glob(f"*/{name}"))


def pattern(*shape):
    """Complex numbers with no symmetry, which depend on no random generator."""
    n = np.arange(1, np.prod(shape) + 1).reshape(shape)
    return np.cos(1.7 * n**2) + 1j * np.sin(0.9 * n**2)


def tensor(loss=0.0, shift=0.0):
    """Anisotropic, bianisotropic and not reciprocal, so that no two modes are alike."""
    coupling = 0.15 * (pattern(6, 6) + pattern(6, 6).conj().T)
    inverse = np.diag([-1.5, -0.6, 2.0, 0.4, 1.1, -3.0]) + coupling
    return dc.TensorParticle.from_inv_alpha(
        inverse + np.multiply.outer(shift - 1j * loss, np.eye(6))
    )


def solver_calls(chain, end, width, **pair):
    drive, dipoles, shaped = pattern(3, width), pattern(5, width), {"end": end, "gaps": GAPS}
    positions = np.array([0.0, 1.1, 2.0, 3.3, 4.2])
    finite = partial(dc.finite_response, chain, dipoles, **pair)
    return {
        "mode_matrix": partial(dc.mode_matrix, chain, 2.3 + 0.1j, **pair),
        "determinant": partial(dc.determinant, chain, 2.3 + 0.1j, **pair),
        "guided_modes": partial(dc.guided_modes, chain, **pair),
        "complex_modes": partial(dc.complex_modes, chain, **pair),
        "green": partial(dc.green, chain, SITES, **pair),
        "green_parts": partial(dc.green_parts, chain, SITES, **pair),
        "infinite_response": partial(dc.infinite_response, chain, drive, SITES, **pair),
        "half_chain": partial(dc.half_chain, chain, **pair),
        "reflection": partial(dc.reflection, chain, **pair),
        "shaped_reflection": lambda: dc.reflection(dc.half_chain(chain, **pair), **shaped),
        "semi_infinite_response": partial(
            dc.semi_infinite_response, chain, drive, SITES[1:], **shaped, **pair
        ),
        "incident_response": partial(
            dc.semi_infinite_response, chain, sites=SITES[1:], incident=[1.0], **pair
        ),
        "finite_response": partial(finite, positions),
        "krylov": partial(finite, solver="krylov"),
        "sweep": partial(finite, positions, solver="sweep"),
        "near_field": partial(dc.near_field, chain, dipoles, POINTS, positions=positions, **pair),
        "far_field": partial(dc.far_field, chain, dipoles, POLAR, 0.6, positions=positions, **pair),
        "mode_field": partial(dc.mode_field, chain, 2.3 + 0.1j, drive[0], POINTS, **pair),
        "finite_power": lambda: dc.finite_power(
            chain, dipoles, finite(positions).dipoles, positions=positions, **pair
        ),
        "infinite_far_field": partial(dc.infinite_far_field, chain, drive, POLAR, 0.6, **pair),
        "infinite_power": partial(dc.infinite_power, chain, drive, **pair),
        "end_far_field": partial(dc.end_far_field, chain, POLAR, 0.6, **shaped, **pair),
        "semi_infinite_power": partial(dc.semi_infinite_power, chain, drive, **shaped, **pair),
    }


def pair_calls(polarization, loss):
    calls = {}
    for label, (kd, a_e, a_m) in PAIRS.items():
        detuning = np.array([0.3, -0.2])
        particles = dc.Particle(a_e, a_m), dc.Particle(a_e + detuning, a_m - detuning)
        particle, end = (p.with_loss(loss, 2 * loss) if loss else p for p in particles)
        found = solver_calls(dc.Chain(particle, kd), end, 2, polarization=polarization)
        calls |= {f"{name} {label}": call for name, call in found.items()}
    return calls


def tensor_calls(loss):
    return solver_calls(dc.Chain(tensor(loss), 0.9), tensor(loss, np.array([0.3, -0.2])), 6)


def particle_calls():
    host, lossy, line = dc.Host(1.33), 3.5 + 0.1j, dc.Resonance(1.0, 0.2, 0.01)
    table = partial(dc.load_tmatrix, STORED / "cluster.tmat.h5")
    material = partial(dc.load_material, STORED / "index.csv")
    return {
        "Particle": lambda: dc.Particle(1.0, np.inf, size_parameter=0.3).with_loss(0.1, 0.2),
        "imbalanced": partial(dc.Particle.imbalanced, -400.0, 100.0, "6pi"),
        "sphere": partial(dc.Particle.sphere, 0.8, 3.48),
        "lossy_sphere": partial(dc.Particle.sphere, 0.8, lossy),
        "magnetodielectric": partial(dc.Particle.magnetodielectric_sphere, 0.8, 6 + 0.1j, 2.0),
        "core_shell": partial(dc.Particle.core_shell, 0.3, 0.8, 0.2 + 3j, lossy),
        "lorentz": partial(
            dc.Particle.lorentz, 0.9, electric=line, magnetic=dc.Resonance(1.2, 1.0)
        ),
        "drude": partial(dc.Particle.drude, 0.2, 1.0, 1.9, 0.02, background=1.5),
        "isotropic": lambda: dc.TensorParticle.isotropic(dc.Particle(1.0, -2.0)),
        "rotated": lambda: tensor(0.1).rotated(-TURN),
        "ellipsoid": partial(dc.TensorParticle.ellipsoid, [0.1, 0.2, 0.3], 9.0, 2.0, rotation=TURN),
        "host_kd": partial(host.kd, 450.0, 1550.0),
        "host_sphere": partial(host.sphere, 200.0, 1550.0, lossy),
        "host_magnetodielectric": partial(
            host.magnetodielectric_sphere, 200.0, 1550.0, 6 + 0.1j, 2.0
        ),
        "host_core_shell": partial(host.core_shell, 50.0, 200.0, 1550.0, 0.2 + 3j, lossy),
        "host_ellipsoid": partial(host.ellipsoid, [20.0, 30.0, 40.0], 1550.0, 9.0, rotation=TURN),
        "dipole_validity": partial(dc.dipole_validity, 0.8, 3.48, 1.8),
        "load_tmatrix": table,
        "tabulated_particle": lambda: table().particle(900),
        "material_range": lambda: material().wavelength_range_nm,
        "refractive_index": lambda: material().refractive_index(np.array([1310.0, 1550.0])),
        "permittivity": lambda: material(interpolation="linear").permittivity(1550.0),
    }


def formula_calls():
    calls = {
        "lattice_sums": partial(dc.lattice_sums, 0.9, np.array([0.3, 2.0, -2.5 + 0.4j])),
        "dispersion_branches": partial(dc.dispersion_branches, 0.9, np.array([0.3, 2.0]), 0.5),
        "one_way_window": partial(dc.one_way_window, np.array([0.2, 1.8, 3.3])),
        "fabrication_errors": partial(dc.fabrication_errors, {"r": np.ones(2)}, samples=3, seed=4),
    }
    for order in range(4):
        calls[f"polylog {order}"] = partial(dc.polylog, order, np.array([0.3 + 0.9j, -4, 2.5]))
    for name in ("x", "y", "z", None):
        pair = {"polarization": name}
        calls[f"plane_wave {name}"] = partial(
            dc.plane_wave, 0.9, range(3), 0.7, 0.4, amplitudes=(1, 0.5j), **pair
        )
        calls[f"dipole_source {name}"] = partial(
            dc.dipole_source, 0.9, range(3), POINTS[0], pattern(6), **pair
        )
    for name in "xy":
        pair = {"polarization": name}
        calls[f"to_channels {name}"] = partial(dc.to_channels, pattern(3, 2), **pair)
        calls[f"from_channels {name}"] = partial(dc.from_channels, pattern(3, 2), **pair)
        for source in ("electric", "magnetic", "huygens", "huygens_backward"):
            calls[f"point_source {source} {name}"] = partial(dc.point_source, source, 1, 3, **pair)
    return calls


def design_calls():
    def silicon(wavelength):
        return dc.Chain(dc.Host().sphere(207.0, wavelength, 3.48), dc.Host().kd(450.0, wavelength))

    def reflected(delta):
        return dc.reflected_power(dc.Chain(dc.Particle.imbalanced(-266.0, delta), 0.2))

    def optimum():
        variables = {"x": dc.Variable(0.5, -1, 2), "z": dc.Variable(0j, -1, 1)}
        design = dc.optimize(
            lambda p: 1 + (p["x"] - 1) ** 2 + abs(p["z"] - 0.5j) ** 2, variables, progress=False
        )
        names = "value", "initial_value", "ok", "on_bounds"
        rounded = {name: np.round(value, 4) for name, value in design.parameters.items()}
        return {name: getattr(design, name) for name in names} | rounded

    chain, drive = silicon(1550.0), pattern(3, 2)
    shaped = {"end": dc.Host().sphere(np.array([170.0, 190.0]), 1550.0, 3.48), "gaps": GAPS}
    swept = dc.Chain(dc.Particle.imbalanced(np.linspace(-266.0, -250.0, 4)), 0.2)
    cluster = np.array([[0, 0, 0], [0.9, 0.5, 0.2], [-0.3, 1.0, 1.1]])
    return {
        "bands": partial(dc.bands, silicon, np.array([1540.0, 1560.0])),
        "follow_mode": partial(dc.follow_mode, swept, -0.6),
        "cluster": partial(dc.finite_response, chain, pattern(2, 3, 6), cluster),
        "reflected_power": partial(dc.reflected_power, chain, **shaped),
        "returned_power": partial(dc.returned_power, chain, drive, **shaped),
        "launch_efficiency": partial(dc.launch_efficiency, chain, drive),
        "end_directivity": partial(dc.end_directivity, chain, **shaped),
        "realized_gain": partial(dc.end_directivity, chain, **shaped, polar=2.5, realized=True),
        "reflection_map": partial(dc.reflection_map, 0.2, np.array([-400.0, -266.0]), [10.0, 60.0]),
        "over_cases": partial(dc.over_cases, reflected, np.array([10.0, 60.0])),
        "gradient": lambda: jax.grad(lambda delta: reflected(delta).value)(10.0),
        "long_chain_reflection": partial(dc.long_chain_reflection, chain, **shaped),
        "long_chain_source": partial(dc.long_chain_source, chain, drive, **shaped),
        "optimize": optimum,
    }


def spheres(size=0.82, index=3.48):
    return dc.TMatrix.sphere(size, index, 2)


def multipole_calls():
    chain, end = dc.Chain(spheres(0.8), 1.8), spheres(np.array([0.7, 0.78]))
    return solver_calls(chain, end, 4, polarization="x")


def block_calls():
    """The order m = 0, and a cell of two particles."""
    order = solver_calls(dc.Chain(spheres(0.9), 2.3), spheres(np.array([0.8, 0.85])), 4, m=0)
    dimer = dc.Cell(dc.Particle(np.array([9.0, 7.2]), np.array([3.0, 4.2])), np.array([0, 0.4]))
    cell = solver_calls(dc.Chain(dimer, 1.8), None, 4)
    rods = dc.Cell(dc.Particle(np.array([9.0, 30.0]), np.inf), np.array([0, 0.3]))
    names = "mode_matrix", "guided_modes", "green", "reflection"
    return {
        **{f"{name} order": order[name] for name in names},
        **{f"{name} cell": cell[name] for name in names},
        "finite_response cell": partial(dc.finite_response, dc.Chain(dimer, 1.8), pattern(5, 4)),
        "zak_phase": lambda: np.exp(
            1j * dc.zak_phase(dc.Chain(rods, 1.0), 2.0, polarization="z").phase
        ),
    }


def tmatrix_calls():
    table = partial(dc.load_tmatrix, STORED / "cluster.tmat.h5")

    def fitted():
        return dc.load_material(STORED / "index.csv").fit(
            (1300, 1600), loss_tolerance=1, max_poles=1
        )

    calls = {
        "sphere": lambda: spheres(0.8, 3.5 + 0.1j).matrix,
        "magnetodielectric": lambda: (
            dc.TMatrix.magnetodielectric_sphere(0.8, 6 + 0.1j, 2, 2).matrix
        ),
        "core_shell": lambda: dc.TMatrix.core_shell(0.3, 0.8, 0.2 + 3j, 3.5, 2).matrix,
        "host_sphere": lambda: dc.Host(1.33).sphere(200.0, 1550.0, 3.48, lmax=2).matrix,
        "rotated": lambda: dc.TMatrix.from_dipoles(tensor(0.1)).rotated(TURN).matrix,
        "truncated": lambda: spheres().truncated(1).matrix,
        "dipoles": lambda: spheres().dipoles().polarizability,
        "entries": lambda: spheres().entries([1, 2], [1, 1], [0, 1]),
        "tabulated": lambda: table().tmatrix(900).matrix,
        "fit": lambda: fitted().refractive_index(1550 + 20j),
        "lattice_sums": partial(dc.lattice_sums, 0.9, 2.3, lmax=2),
    }
    for label, block in {"x": {}, "order": {"m": -1}, "all": {"polarization": None}}.items():
        calls[f"plane_wave {label}"] = partial(
            dc.plane_wave, 0.9, range(3), 0.7, 0.4, amplitudes=(1, 0.5j), lmax=2, **block
        )
        calls[f"dipole_source {label}"] = partial(
            dc.dipole_source, 0.9, range(3), POINTS[0], pattern(6), lmax=2, **block
        )
    return calls


def junction_calls():
    def chain_at(wavelength, radius=207.0):
        return dc.Chain(dc.Host().sphere(radius, wavelength, 3.48), dc.Host().kd(450.0, wavelength))

    def parts_at(wavelength):
        middle = dc.Host().sphere(np.array([203.0]), wavelength, 3.48 + 0.002j)
        return chain_at(wavelength), chain_at(wavelength, 197.0), middle

    def junction_at(wavelength):
        return dc.junction(*parts_at(wavelength), gaps=GAPS)

    (left, right, middle), gaps = parts_at(1550.0), {"gaps": GAPS}
    return {
        "junction": partial(junction_at, 1550.0),
        "open_junction": lambda: (
            dc.junction(dc.open_junction(left, right, GAPS), middle=middle).power
        ),
        "junction_response": partial(
            dc.junction_response, left, right, middle, sites=SITES[1:], port=1, **gaps
        ),
        "junction_far_field": partial(
            dc.junction_far_field, left, right, middle, polar=POLAR, azimuth=0.6, **gaps
        ),
        "transmitted_power": partial(dc.transmitted_power, left, right, middle, max_loss=1, **gaps),
        "s_parameters": partial(dc.s_parameters, junction_at, [1550.0, 1560.0]),
        "sax_junction": lambda: dc.sax_junction(junction_at)(wl=1.55),
        "sax_straight": lambda: dc.sax_straight(chain_at)(wl=1.55, periods=3, radius=200.0),
    }


def resonance_calls():
    def ringing(kd, scale=1.0):
        return dc.Chain(dc.Particle.sphere(0.45 * scale * kd, 3.48), kd)

    def protected(kd):
        return dc.Chain(spheres(0.4 * kd, 15**0.5), kd)

    where = {"positions": np.array([0.0, 1.05, 2.0, 3.1, 4.0]), "m": 0}
    return {
        "resonances": partial(dc.resonances, ringing, 2.0, 0.15, max_count=6, **where),
        "follow_resonance": partial(
            dc.follow_resonance, ringing, np.array([1, 0.99]), 2.03, **where
        ),
        "quality_factor": partial(dc.quality_factor, ringing, 0.99, 1.0, 2.03, **where),
        "bound_state": partial(dc.bound_state, protected, 0.05, 3.6, m=0),
    }


def spectrum_calls():
    chain = dc.Chain(dc.Particle.sphere(0.8, 3.5 + 0.1j), 1.8)
    lossless, positions = dc.Chain(dc.Particle(1.5, 0.5), 1.8), np.array([0.0, 1.1, 2.0, 3.3, 4.2])

    def fit():
        def misfit(p):
            return dc.over_cases(
                lambda x: dc.squared_error(p["a"] * x**2, x), np.arange(3.0), statistic="mean"
            )

        design = dc.optimize(misfit, {"a": dc.Variable(1.0, 0, 2)}, progress=False)
        return {"value": design.value, "a": np.round(design.parameters["a"], 4)}

    return {
        "cross_sections finite": partial(dc.cross_sections, chain, positions, 0.7, 0.4),
        "cross_sections infinite": partial(
            dc.cross_sections, dc.Chain(chain.particle, 4.0), None, 1.0
        ),
        "purcell_factor finite": partial(
            dc.purcell_factor, chain, 2 * POINTS[0], pattern(6), positions
        ),
        "purcell_factor infinite": partial(dc.purcell_factor, lossless, POINTS[0], pattern(6)),
        "collective_modes": partial(dc.collective_modes, 1.8, positions, pattern(3)),
        "squared_error": fit,
    }


def sweep(folder, progress):
    grid = {"x": np.linspace(0, 1, 5), "n": [1, 2, 3]}
    return dc.sweep(lambda x, n: x + 1j * n, grid, out=folder, chunk_size=4, progress=progress)


GROUPS = {"formulas": formula_calls, "particles": particle_calls}
for _name, _loss in {"lossless": 0.0, "lossy": 0.01}.items():
    GROUPS |= {f"{pair}-{_name}": partial(pair_calls, pair, _loss) for pair in "xyz"}
    GROUPS[f"tensor-{_name}"] = partial(tensor_calls, _loss)
GROUPS |= {
    "design": design_calls,
    "tmatrices": tmatrix_calls,
    "multipoles": multipole_calls,
    "blocks": block_calls,
    "junctions": junction_calls,
    "poles": resonance_calls,
    "spectra": spectrum_calls,
}


def parts(result):
    """The public parts of a result by name, or None if it is a number, an array or a text."""
    if isinstance(result, dict):
        return result
    if isinstance(result, dc.HalfChain):
        return {"status": result.status}
    if hasattr(result, "_fields"):  # A program may unpack it, so its order and length count.
        return result._asdict() | {"_fields": result._fields}
    if isinstance(result, tuple) and result and all(map(dataclasses.is_dataclass, result)):
        return dict(enumerate(result))
    if not dataclasses.is_dataclass(result):
        return None
    found = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return {name: part for name, part in found.items() if not callable(part)}


def leaves(result, path):
    """Every public number of a result, under paths such as `reflection.incident.beta_d`."""
    if (found := parts(result)) is None:
        return {path: np.asarray("None" if result is None else result)}
    return {k: v for name, part in found.items() for k, v in leaves(part, f"{path}.{name}").items()}
