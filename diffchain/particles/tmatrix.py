"""The particle with multipoles of any degree."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Num, PyTree

from diffchain._base.checks import known
from diffchain._base.jit import jit, jit_static
from diffchain._base.pytree import Pytree
from diffchain._base.types import Indices, NestedList, NumberArray, RealArray, Rotation
from diffchain.particles import multipoles, spheres
from diffchain.particles.arguments import (
    apart,
    as_finite,
    as_index,
    as_non_negative,
    as_size,
    as_spectral,
    common_shape,
    warn_of_gain,
)
from diffchain.particles.mie import mie_coefficients, quotient
from diffchain.particles.multipoles import ROUND, Symmetry, as_lmax, wave_count
from diffchain.particles.orders import closed, estimate, lower_orders
from diffchain.particles.particle import RADIATION_DAMPING, Particle
from diffchain.particles.revolution import bodies
from diffchain.particles.revolution.table import Table
from diffchain.particles.rotation import STANDING, as_rotation, keeps_axis, rotate_waves
from diffchain.particles.storage import Body, Stored, compact, footing_of, store
from diffchain.particles.tensor import TensorParticle


class TMatrix(Pytree):
    """A particle with all multipoles up to the degree `lmax`, at most 12.

    The scattered waves are `matrix` times the incident ones, in the parity basis of `.tmat.h5`
    files and of treams. The rows run over l = 1 … lmax, then m = −l … l, then (electric,
    magnetic), and a sphere's diagonal is Mie's (−a_l, −b_l). Leading axes describe several
    particles. An unphysical argument raises an error; under `jit` or `vmap` it makes that
    particle NaN. The sizes of a body may be complex, for `resonances`.

    Args:
        matrix: Of shape [..., n, n], with n = 2·lmax·(lmax + 2).
        size_parameter: k times the radius of the circumscribed sphere, where known, for the
            overlap check.
        symmetry: "spherical", "axial" (round about z, so that it does not mix m) or "none". By
            default a known matrix gets the highest that it has to rounding, and a traced one
            "none". Two more hold only if stated: "mirror", for the plane y = 0, and "orthorhombic",
            for x = 0 and z = 0 too. Stating one drops the entries that break it, such as a mesh's
            noise; if they exceed 1e-3 of the largest entry, that is an error.
        error: The matrix's estimated error, as a fraction of its largest entry. With one, even 0,
            the particle is truncated as a `cylinder` is, and `jax.tree.map` can join the two.

    Attributes:
        coefficients: The entries that the symmetry leaves: (−a_l, −b_l) as [..., lmax, 2] if it is
            spherical, those of equal m in one axis if it is axial, or else the matrix.
        lossless: Whether the particle is known not to absorb: it was built from real materials, or
            from a known matrix that conserves power to rounding.

    Warns:
        GainWarning: If some drive would get more power back than it gives.

    Example:
        >>> given = dc.TMatrix(dc.TMatrix.sphere(0.84, 3.48, lmax=4).matrix)
        >>> given.matrix.shape, given.lmax, given.symmetry, given.lossless
        ((48, 48), 4, 'spherical', True)
    """

    coefficients: Complex[Array, "..."]
    size_parameter: Inexact[Array, "..."] | None
    lmax: int = eqx.field(static=True)
    symmetry: Symmetry = eqx.field(static=True)
    lossless: bool = eqx.field(static=True)
    # Not None where there is none, since a join of particles takes None for a size of zero.
    _body: Body | tuple[()] = eqx.field(repr=False)

    def __init__(
        self,
        matrix: Num[ArrayLike, "... n n"] | NestedList | Stored,
        *,
        size_parameter: NumberArray | None = None,
        symmetry: str | None = None,
        error: RealArray | Body | None = None,
    ) -> None:
        stored = matrix if isinstance(matrix, Stored) else store(matrix, symmetry)
        coefficients, self.lmax, self.symmetry, self.lossless = stored
        size = as_size(size_parameter)
        body: Body | tuple[()] = error if isinstance(error, Body) else ()
        if error is not None and not body:
            body = Body.shapeless(as_non_negative("error", error))
        if size is not None or body:
            # With one leading shape, `jax.tree.map` can index and stack particles.
            own = multipoles.stored_shape(self.lmax, self.symmetry)
            particles, errors = coefficients.shape[: -len(own)], body[0].shape if body else ()
            shape = common_shape(particles=particles, size_parameter=size, error=errors)
            size = None if size is None else jnp.broadcast_to(size, shape)
            body = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[len(errors) :]), body)
            coefficients = jnp.broadcast_to(coefficients, shape + own)
        self.coefficients, self.size_parameter, self._body = coefficients, size, body

    @classmethod
    def sphere(
        cls, size_parameter: NumberArray, refractive_index: NumberArray, lmax: int
    ) -> "TMatrix":
        """A non-magnetic sphere, from Mie theory.

        Args:
            size_parameter: The host's wavenumber k times the radius.
            refractive_index: n + iκ relative to the host, with κ > 0 for loss. A real index gives
                a lossless particle.
            lmax: The highest degree: 1 for dipoles, 2 for quadrupoles too, and so on.

        Returns:
            A spherical `TMatrix`, which knows its size.

        Example:
            >>> sphere = dc.TMatrix.sphere(0.84, 3.48, lmax=4)
            >>> print(abs(sphere.coefficients[:2, 0]).round(4))  # Mie's |a₁| and |a₂|.
            [0.4071 0.0116]
        """
        return cls._mie(spheres.plain(size_parameter, refractive_index), lmax)

    @classmethod
    def magnetodielectric_sphere(
        cls,
        size_parameter: NumberArray,
        permittivity: NumberArray,
        permeability: NumberArray,
        lmax: int,
    ) -> "TMatrix":
        """A sphere with any ε and μ, from Mie theory.

        Args:
            size_parameter: The host's wavenumber k times the radius.
            permittivity: ε relative to the host. A real value, even a negative one, is lossless.
            permeability: μ relative to the host.
            lmax: The highest degree.

        Returns:
            A spherical `TMatrix`, which knows its size.

        Example:
            >>> sphere = dc.TMatrix.magnetodielectric_sphere(0.84, 3.0, 3.0, lmax=4)
            >>> print(abs(sphere.coefficients[0]).round(4))  # With ε = μ, a₁ = b₁.
            [0.3027 0.3027]
        """
        return cls._mie(spheres.magnetodielectric(size_parameter, permittivity, permeability), lmax)

    @classmethod
    def core_shell(
        cls,
        core_size: NumberArray,
        size_parameter: NumberArray,
        core_index: NumberArray,
        shell_index: NumberArray,
        lmax: int,
    ) -> "TMatrix":
        """A non-magnetic sphere with one concentric shell, from Mie theory.

        Args:
            core_size: The host's wavenumber k times the core's radius.
            size_parameter: k times the outer radius.
            core_index: The core's refractive index, relative to the host.
            shell_index: The shell's refractive index, relative to the host.
            lmax: The highest degree.

        Returns:
            A spherical `TMatrix`, which knows its size.

        Example:
            >>> coated = dc.TMatrix.core_shell(0.75, 0.84, 3.48, 1.45, lmax=4)
            >>> print(abs(coated.coefficients[0]).round(4))  # |a₁| and |b₁|.
            [0.3439 0.2115]
        """
        return cls._mie(spheres.coated(core_size, size_parameter, core_index, shell_index), lmax)

    @classmethod
    def _mie(cls, sphere: spheres.MieLayers, lmax: int) -> "TMatrix":
        lmax = as_lmax(lmax)
        mie = mie_coefficients(lmax, *sphere)
        lossless = not any(map(jnp.iscomplexobj, jax.tree.leaves(sphere)))
        c = None if lossless or jnp.iscomplexobj(sphere.size) else known(mie)
        if c is not None and np.any(abs(c) ** 2 - c.real > 1e3 * np.finfo(c.dtype).eps * abs(c)):
            warn_of_gain("it scatters more than it extinguishes")
        return cls(Stored(-mie, lmax, "spherical", lossless), size_parameter=sphere.size)

    @classmethod
    def cylinder(
        cls,
        radius: NumberArray,
        height: NumberArray,
        refractive_index: NumberArray,
        lmax: int,
        *,
        refinement: int = 0,
    ) -> "TMatrix":
        """A non-magnetic cylinder along z, by finite elements. Its centre is at mid-height.

        Args:
            radius: The host's wavenumber k times the radius.
            height: k times the height, which may be 0.1 to 10 times the diameter.
            refractive_index: n + iκ relative to the host, with κ > 0 for loss. A real index gives
                a lossless particle.
            lmax: The highest degree.
            refinement: 1 or 2 for a finer mesh. Each step takes several times as long.

        Returns:
            An axial `TMatrix`, which knows its size and its `error`.

        Raises:
            ValueError: If `error` exceeds 0.03. Under `jit` or `vmap` the matrix is then NaN.

        Warns:
            UserWarning: If `error` exceeds 1e-3, except under `jit` or `vmap`.

        Example:
            >>> gold = dc.TMatrix.cylinder(1.0, 0.6, 0.18 + 3.4j, lmax=2)
            >>> print(f"{gold.matrix[4, 4]:.2f}", gold.error < 1e-3)  # The electric dipole, m = 1.
            -0.89-0.10j True
        """
        return cls._revolved(bodies.CYLINDER, (radius, height), refractive_index, lmax, refinement)

    @classmethod
    def cone(
        cls,
        top_radius: NumberArray,
        bottom_radius: NumberArray,
        height: NumberArray,
        refractive_index: NumberArray,
        lmax: int,
        *,
        refinement: int = 0,
    ) -> "TMatrix":
        """A non-magnetic truncated cone along z. It is computed, and fails, as a `cylinder` does.

        Args:
            top_radius: The host's wavenumber k times the radius at z = +height/2.
            bottom_radius: The same at z = −height/2. The radii may differ by a factor of 4.
            height: k times the height, which may be 0.2 to 5 times the mean diameter.
            refractive_index: n + iκ relative to the host, with κ > 0 for loss. A real index gives
                a lossless particle.
            lmax: The highest degree.
            refinement: 1 or 2 for a finer mesh. Each step takes several times as long.

        Returns:
            An axial `TMatrix`, which knows its size and its `error`.

        Example:
            >>> cone = dc.TMatrix.cone(0.7, 1.0, 1.2, 3.48 + 0.001j, lmax=2)
            >>> print(f"{abs(cone.matrix[4, 5]):.2f}")  # H induces an electric dipole.
            0.04
        """
        lengths = top_radius, bottom_radius, height
        return cls._revolved(bodies.CONE, lengths, refractive_index, lmax, refinement)

    @classmethod
    def spheroid(
        cls,
        radius: NumberArray,
        height: NumberArray,
        refractive_index: NumberArray,
        lmax: int,
        *,
        refinement: int = 0,
    ) -> "TMatrix":
        """A non-magnetic spheroid along z. It is computed, and fails, as a `cylinder` does.

        Args:
            radius: The host's wavenumber k times the radius of the equator.
            height: k times the whole axis, which may be 0.1 to 10 times the diameter.
            refractive_index: n + iκ relative to the host, with κ > 0 for loss. A real index gives
                a lossless particle.
            lmax: The highest degree.
            refinement: 1 or 2 for a finer mesh. Each step takes several times as long.

        Returns:
            An axial `TMatrix`, which knows its size and its `error`.

        Example:
            >>> rod = dc.TMatrix.spheroid(0.3, 1.2, 0.18 + 3.4j, lmax=2)
            >>> print(f"{rod.matrix[2, 2]:.3f}")  # The electric dipole along z.
            -0.062+0.183j
        """
        return cls._revolved(bodies.SPHEROID, (radius, height), refractive_index, lmax, refinement)

    @classmethod
    def _revolved(
        cls,
        family: bodies.Family,
        lengths: tuple[NumberArray, ...],
        refractive_index: NumberArray,
        lmax: int,
        refinement: int,
        axis: str = "z",
        table: Table | None = None,
        gap: NumberArray = 0.0,
    ) -> "TMatrix":
        """The body along this axis, from the elements or from a table of their results.

        `gap` is k times the gap under a cylinder whose table has a substrate.
        """
        first = as_spectral(family.lengths[0], lengths[0])
        index = as_index("refractive_index", refractive_index, first)
        return cls._of_permittivity(family, lengths, index**2, lmax, refinement, axis, table, gap)

    @classmethod
    def _of_permittivity(
        cls,
        family: bodies.Family,
        lengths: tuple[NumberArray, ...],
        permittivity: NumberArray,
        lmax: int,
        refinement: int,
        axis: str,
        table: Table | None,
        gap: NumberArray = 0.0,
    ) -> "TMatrix":
        sizes = tuple(map(as_spectral, family.lengths, lengths))
        eps = as_finite("permittivity", permittivity)
        solved = bodies.solve_bodies(family, sizes, eps, lmax, refinement, table, gap)
        lossless = not any(map(jnp.iscomplexobj, (*sizes, eps)))
        stored = Stored(solved.coefficients, int(lmax), "axial", lossless)
        along = cls(stored, size_parameter=solved.size, error=solved.body)
        symmetry = "mirror" if solved.body.footing else family.standing
        return along if axis == "z" else _standing(along, symmetry)

    @classmethod
    def from_dipoles(cls, particle: Particle | TensorParticle) -> "TMatrix":
        """The same particle as a T-matrix with lmax = 1, exactly, and with its `size_parameter`.

        Args:
            particle: A `Particle` or a `TensorParticle`.

        Returns:
            A `TMatrix` of the same shape.

        Example:
            >>> dipoles = dc.TMatrix.from_dipoles(dc.Particle.sphere(0.84, 3.48))
            >>> print(abs(dipoles.coefficients[0]).round(4))  # |a₁| and |b₁|.
            [0.4071 0.802 ]
        """
        if not isinstance(particle, Particle | TensorParticle):
            raise TypeError(
                f"`particle` must be a Particle or a TensorParticle, not {type(particle).__name__}."
            )
        if particle.symmetry == "spherical":
            diagonal = RADIATION_DAMPING * particle.polarizability[..., None, :]
            stored = Stored(diagonal, 1, "spherical", particle.lossless)
        else:
            stored = compact(multipoles.dipole_block_of(particle.polarizability), 1, None)
        return cls(stored, size_parameter=particle.size_parameter)

    def dipoles(self) -> Particle | TensorParticle:
        """The particle's dipole part, which is the block of degree 1.

        Returns:
            A `Particle` if it is spherical, or else a `TensorParticle`.

        Example:
            >>> print(dc.TMatrix.sphere(0.84, 3.48, lmax=4).dipoles().inv_alpha.round(4))
            [1.4958 0.4965]
        """
        self._check_free("dipoles")
        if self.symmetry != "spherical":
            block = (self.truncated(1) if self._body else self).entries(*multipoles.multipoles(1))
            polarizability = multipoles.polarizability_of(block)
            return TensorParticle(polarizability, size_parameter=self.size_parameter)
        diagonal = self.coefficients[..., 0, :]
        inv_alpha = quotient(RADIATION_DAMPING * (1 + diagonal), diagonal)
        inv_alpha = inv_alpha.real if self.lossless else inv_alpha
        return Particle(inv_alpha[..., 0], inv_alpha[..., 1], size_parameter=self.size_parameter)

    def truncated(self, lmax: int) -> "TMatrix":
        """The particle without its degrees above `lmax`.

        A particle with an `error`, such as a `cylinder`, becomes what it would be if it had been
        computed with this `lmax`, and stays lossless if it is. What any other particle scatters
        into the higher degrees shows up as loss.

        Args:
            lmax: The highest degree to keep, at most the particle's own.

        Returns:
            A `TMatrix` of the same shape and symmetry.

        Example:
            >>> dc.TMatrix.sphere(0.84, 3.48, lmax=4).truncated(2).matrix.shape
            (16, 16)
        """
        if (lmax := as_lmax(lmax)) > self.lmax:
            raise ValueError(
                f"This T-matrix ends at degree {self.lmax}, so it cannot give lmax = {lmax}. "
                "Compute it with more degrees."
            )
        if lmax == self.lmax:
            return self
        body = self._body.truncated(lmax) if self._body else None
        if body and self.symmetry != "spherical":
            kept, growth = _closed(self.matrix, lmax, self.symmetry)
            stored = Stored(kept, lmax, self.symmetry, self.lossless)
            body = body._replace(error=growth * body.error)
            return TMatrix(stored, size_parameter=self.size_parameter, error=body)
        if spherical := self.symmetry == "spherical":
            kept = self.coefficients[..., :lmax, :]
        else:
            kept = multipoles.pack(self.entries(*multipoles.multipoles(lmax)), lmax, self.symmetry)
        stored = Stored(kept, lmax, self.symmetry, self.lossless and spherical)
        return TMatrix(stored, size_parameter=self.size_parameter, error=body)

    def rotated(self, rotation: Rotation) -> "TMatrix":
        """The particle turned about its centre, differentiably.

        A sphere stays as it is, and an axial particle stays axial if a constant rotation takes z to
        ±z. Otherwise the symmetry is found anew, as for a given matrix.

        Args:
            rotation: An orthogonal matrix [..., 3, 3] that takes a direction in the particle to its
                new one, or a `Rotation` of SciPy or JAX. A reflection gives the mirror image.

        Returns:
            A `TMatrix`, in the shape that the particles and the rotations broadcast to.

        Example:
            >>> rod = dc.TMatrix.from_dipoles(dc.TensorParticle.ellipsoid([0.04, 0.04, 0.12], 12.0))
            >>> rod.symmetry, rod.rotated([[0, 0, 1], [0, 1, 0], [-1, 0, 0]]).symmetry
            ('axial', 'none')
        """
        self._check_free("rotated")
        with jax.ensure_compile_time_eval():
            turn = as_rotation(rotation)
        shape = common_shape(particles=self.shape, rotation=turn.shape[:-2])
        if self.symmetry == "spherical":
            valid = jnp.broadcast_to(~jnp.isnan(turn).any((-2, -1)), shape)[..., None, None]
            kept = jnp.broadcast_to(self.coefficients, (*shape, self.lmax, 2))
            stored = Stored(jnp.where(valid, kept, jnp.nan), self.lmax, "spherical", self.lossless)
        else:
            matrix = rotate_waves(self.matrix, turn, self.lmax)
            axial = self.symmetry == "axial" and keeps_axis(turn)
            stored = compact(matrix, self.lmax, "axial" if axial else None)
        return self._turned(stored._replace(lossless=self.lossless), turn)

    def _check_free(self, method: str) -> None:
        if footing_of(self):
            raise ValueError(
                f"This body has been placed on a substrate, so `{method}` does not apply to it. "
                "Use the particle as it was before a Chain placed it."
            )

    def _turned(self, stored: Stored, turn: Float[ArrayLike, "... 3 3"]) -> "TMatrix":
        """The particle with these entries, and with its outline turned."""
        turned = TMatrix(stored, size_parameter=self.size_parameter, error=self._body or None)
        if not turned._body:
            return turned
        axis = turned._body.outline.axis
        turn = jnp.broadcast_to(jax.lax.stop_gradient(turn), (*axis.shape, 3)).astype(axis.dtype)
        axis = (turn * axis[..., None, :]).sum(-1)
        return eqx.tree_at(lambda own: own._body.outline.axis, turned, axis)

    def entries(
        self,
        degree: Indices,
        order: Indices,
        magnetic: Indices,
    ) -> Complex[Array, "... k k"]:
        """The matrix among k chosen waves, without building the whole of it.

        Args:
            degree: Each wave's l, in a NumPy array. One above `lmax` gives a zero row and column.
            order: Each wave's m.
            magnetic: 0 for an electric wave, and 1 for a magnetic one.

        Returns:
            The entries, as [..., scattered wave, incident wave].

        Example:
            >>> sphere = dc.TMatrix.sphere(0.84, 3.48, lmax=4)
            >>> print(abs(sphere.entries([1, 2], [1, 1], [0, 0])).round(4))  # |a₁| and |a₂|.
            [[0.4071 0.    ]
             [0.     0.0116]]
        """
        degree, order, magnetic = waves = [np.asarray(x) for x in (degree, order, magnetic)]
        if not all(x.shape == (degree.size,) and x.dtype.kind in "iub" for x in waves):
            raise ValueError(
                "`degree`, `order` and `magnetic` must be integer lists of one length."
            )
        degree, order, magnetic = (x.astype(int) for x in waves)
        if np.any((degree < 1) | (abs(order) > degree) | (magnetic < 0) | (magnetic > 1)):
            raise ValueError("Each wave needs degree >= 1, |order| <= degree, and magnetic 0 or 1.")
        rows = np.where(degree <= self.lmax, multipoles.wave_index(degree, order, magnetic), -1)
        return multipoles.unpack(self.coefficients, self.lmax, self.symmetry, rows)

    @property
    def matrix(self) -> Complex[Array, "... n n"]:
        """The whole matrix, built on demand."""
        if self.symmetry not in ROUND:
            return self.coefficients
        return multipoles.unpack(self.coefficients, self.lmax, self.symmetry)

    @property
    def error(self) -> Float[Array, "..."] | None:
        """The estimated error as a fraction of the largest entry, or None if there is no estimate.

        That of a `cylinder`, a `cone` or a `spheroid` comes from a second mesh. It does not include
        the degrees above `lmax`, and has no derivative.
        """
        return self._body.error if self._body else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of particles: () for a single one."""
        return self.coefficients.shape[: -len(multipoles.stored_shape(self.lmax, self.symmetry))]


@jit_static("symmetry")
def _standing(along: TMatrix, symmetry: Symmetry) -> TMatrix:
    """The body turned from z to x, where it has this symmetry."""
    matrix = rotate_waves(along.matrix, jnp.asarray(STANDING), along.lmax)
    entries = multipoles.pack(matrix, along.lmax, symmetry)
    return along._turned(Stored(entries, along.lmax, symmetry, along.lossless), STANDING)


def _each_closed(
    matrix: Complex[Array, "... n n"], lmax: int, degree: int | Array
) -> Complex[Array, "... n n"]:
    kept = multipoles.multipoles(lmax).degree <= degree
    each = jnp.vectorize(lambda one: closed(apart(one)[0], kept), signature="(n,n)->(n,n)")
    return each(matrix)


@jit_static("lmax", "symmetry")
def _closed(
    matrix: Complex[Array, "... n n"], lmax: int, symmetry: Symmetry
) -> tuple[Complex[Array, "..."], Float[Array, "..."]]:
    """The coefficients after a cut of K, where T = iK(1 − iK)⁻¹, and the error's growth."""
    low = slice(wave_count(lmax))
    kept = _each_closed(matrix, multipoles.degree_of(matrix.shape[-1]), lmax)[..., low, low]
    before, after = (abs(jax.lax.stop_gradient(x)).max((-2, -1)) for x in (matrix, kept))
    growth = jnp.where((before > after) & (after > 0), before / after, 1)
    return multipoles.pack(kept, lmax, symmetry), growth


@jit
def lowered(particle: TMatrix, degree: int | Array) -> TMatrix:
    """The particle at a lower order, but in its own shapes, so that no solver compiles again."""
    lmax, symmetry = particle.lmax, particle.symmetry
    entries = multipoles.pack(_each_closed(particle.matrix, lmax, degree), lmax, symmetry)
    body = particle._body.lowered(degree) if particle._body else None
    stored = Stored(entries, lmax, symmetry, particle.lossless)
    return TMatrix(stored, size_parameter=particle.size_parameter, error=body)


def truncation_error(
    figure: Callable[[PyTree], NumberArray], particles: PyTree
) -> Float[Array, "..."]:
    """An estimate of a figure's error from the degrees above `lmax`, without any higher order.

    It is three times the figure's largest change at any order from half of `lmax` on. Flat disks
    need it: two orders can agree far better than either is right. It is often 30 times the error.
    The lower orders keep the shapes of `lmax`, so no solver is compiled again.

    Args:
        figure: A function of `particles` that gives a number, or an array of them.
        particles: A `TMatrix`, a `Chain`, or a tuple or dict of them, such as (chain, end).

    Returns:
        The absolute error of each number. It is NaN where a lower order gives NaN.

    Example:
        >>> chain = dc.Chain(dc.TMatrix.sphere(0.84, 3.48, lmax=4), kd=1.8)
        >>> error = dc.truncation_error(lambda chain: dc.guided_modes(chain).beta_d[0], chain)
        >>> print(f"{error:.2f}")
        0.03
    """

    def is_tmatrix(node: object) -> bool:
        return isinstance(node, TMatrix)

    found = filter(is_tmatrix, jax.tree.leaves(particles, is_leaf=is_tmatrix))
    if (lmax := max((each.lmax for each in found), default=0)) < 2:
        raise ValueError("`particles` must hold a TMatrix with an lmax of 2 or more.")

    def at(degree: int) -> Array:
        lower = jax.tree.map(
            lambda x: lowered(x, degree) if is_tmatrix(x) else x, particles, is_leaf=is_tmatrix
        )
        return jnp.asarray(figure(lower))

    values = jnp.stack([at(degree) for degree in lower_orders(lmax)])
    return jnp.asarray(estimate(values - jnp.asarray(figure(particles))[None]))
