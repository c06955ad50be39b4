"""The particle with a full 6 × 6 polarizability."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from diffchain._base.checks import as_inexact, known
from diffchain._base.jit import jit
from diffchain._base.linalg import invert
from diffchain._base.pytree import Pytree
from diffchain._base.types import NumberArray, Rotation, Tensors, Vectors
from diffchain.particles.arguments import (
    GainWarning,
    apart,
    as_finite,
    as_size,
    as_spectral,
    as_square,
    check,
    common_shape,
    warn_at_caller,
    warn_of_gain,
)
from diffchain.particles.particle import RADIATION_DAMPING, Particle
from diffchain.particles.resonators import ellipsoid_fraction
from diffchain.particles.rotation import as_rotation, handedness

# Tensors from a numerical solver are passive only to about this fraction of their size.
_GAIN_TOLERANCE = 1e-5
# A coarse mesh may miss by this fraction.
_MESH_NOISE = 0.03


class TensorParticle(Pytree):
    """A particle with dipoles Π = `polarizability` · F, radiation damping included.

    It may be anisotropic, bianisotropic or gyrotropic. Leading axes describe several particles.

    Args:
        polarizability: k³α, of shape [..., 6, 6], on the components (p_x, p_y, p_z, m_x, m_y, m_z).
            It may be singular.
        size_parameter: k times the radius, where known, for the overlap check.

    Warns:
        GainWarning: If some drive would get more power back than it gives.

    Example:
        >>> along_x = jnp.zeros((6, 6), complex).at[0, 0].set(1.5j)  # One dipole, at its resonance.
        >>> print(abs(dc.TensorParticle(along_x).polarizability.diagonal()))
        [1.5 0.  0.  0.  0.  0. ]
    """

    polarizability: Complex[Array, "... 6 6"]
    size_parameter: Inexact[Array, "..."] | None

    lmax: ClassVar[int] = 1
    symmetry: ClassVar[str] = "none"
    lossless: ClassVar[bool] = False

    def __init__(
        self, polarizability: Tensors, *, size_parameter: NumberArray | None = None
    ) -> None:
        matrix = as_square("polarizability", as_finite("polarizability", polarizability), 6)
        self.polarizability = matrix + 0j
        self.size_parameter = as_size(size_parameter)
        common_shape(particles=self.shape, size_parameter=self.size_parameter)
        if not jnp.iscomplexobj(self.size_parameter) and has_gain(matrix):
            warn_of_excess(relative_gain(matrix).max(), "is radiation damping included?")

    @classmethod
    def isotropic(cls, particle: Particle) -> "TensorParticle":
        """A `Particle` as a tensor, so that one solve gives all six components.

        Args:
            particle: The `Particle`.

        Returns:
            A diagonal `TensorParticle` of the same shape and size.

        Example:
            >>> tensor = dc.TensorParticle.isotropic(dc.Particle.sphere(0.84, 3.48))
            >>> print(abs(tensor.polarizability.diagonal()).round(3))
            [0.611 0.611 0.611 1.203 1.203 1.203]
        """
        if not isinstance(particle, Particle):
            raise TypeError(f"`particle` must be a Particle, not {type(particle).__name__}.")
        return cls(_isotropic(particle), size_parameter=particle.size_parameter)

    @classmethod
    def from_inv_alpha(
        cls, inv_alpha: Tensors, *, size_parameter: NumberArray | None = None
    ) -> "TensorParticle":
        """The particle with polarizability (`inv_alpha` − 2i/3)⁻¹.

        Args:
            inv_alpha: (k³α)⁻¹ without radiation damping, of shape [..., 6, 6]. It is Hermitian for
                a lossless particle. An infinite diagonal entry switches that component off.
            size_parameter: k times the radius, where known.

        Returns:
            A `TensorParticle`.

        Example:
            >>> inv_alpha = jnp.diag(jnp.array([0.0, 1.0, 1.0, jnp.inf, jnp.inf, jnp.inf]))
            >>> tensor = dc.TensorParticle.from_inv_alpha(inv_alpha)
            >>> print(abs(tensor.polarizability.diagonal()).round(3))
            [1.5   0.832 0.832 0.    0.    0.   ]
        """
        matrix = as_square("inv_alpha", as_inexact("inv_alpha", inv_alpha), 6)
        check(
            matrix,
            lambda a: ~np.isnan(a) & (np.isfinite(a) | np.eye(6, dtype=bool)),
            "`inv_alpha` must hold no NaN, and may be infinite only on its diagonal.",
        )
        return cls(_damped_inverse(matrix), size_parameter=size_parameter)

    @classmethod
    def ellipsoid(
        cls,
        semi_axes: Vectors,
        permittivity: NumberArray,
        permeability: NumberArray = 1.0,
        *,
        rotation: Rotation | None = None,
    ) -> "TensorParticle":
        """A small ellipsoid: the static polarizability, with radiation damping.

        The relative error is of order (k · semi-axis)² times the largest of 1 and |εμ|, and larger
        at a resonance. `size_parameter` becomes k times the distance to the surface along z, which
        decides whether neighbours in a chain overlap.

        Args:
            semi_axes: The host's wavenumber k times the semi-axes along x, y and z: [..., 3].
            permittivity: ε relative to the host.
            permeability: μ relative to the host.
            rotation: Turns the ellipsoid, as in `rotated`.

        Returns:
            A `TensorParticle`.

        Example:
            >>> alpha = dc.TensorParticle.ellipsoid([0.04, 0.04, 0.12], 12.0).polarizability
            >>> print(f"{abs(alpha[2, 2] / alpha[0, 0]):.3f}")  # It responds most along its length.
            2.688
        """
        axes = as_spectral("semi_axes", semi_axes)
        if axes.shape[-1:] != (3,):
            raise ValueError(f"`semi_axes` must have shape [..., 3], not {axes.shape}.")
        eps, mu = as_finite("permittivity", permittivity), as_finite("permeability", permeability)
        turn = jnp.eye(3, dtype=axes.real.dtype) if rotation is None else as_rotation(rotation)
        common_shape(
            semi_axes=axes.shape[:-1], permittivity=eps, permeability=mu, rotation=turn.shape[:-2]
        )
        polarizability, size = _ellipsoid(axes, eps, mu, turn)
        return cls(polarizability, size_parameter=size)

    def rotated(self, rotation: Rotation) -> "TensorParticle":
        """The particle turned about its centre. Its `size_parameter` is no longer known.

        Args:
            rotation: An orthogonal matrix [..., 3, 3] that takes a direction in the particle to its
                new one, or a `Rotation` of SciPy or JAX. A reflection gives the mirror image.

        Returns:
            A `TensorParticle`, in the shape that the particles and the rotations broadcast to.

        Example:
            >>> rod = dc.TensorParticle.ellipsoid([0.04, 0.04, 0.12], 12.0)
            >>> z_to_x = [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]
            >>> alpha = rod.rotated(z_to_x).polarizability
            >>> print(f"{abs(alpha[0, 0] / alpha[2, 2]):.3f}")
            2.688
        """
        turn = as_rotation(rotation)
        common_shape(particles=self.shape, rotation=turn.shape[:-2])
        return TensorParticle(_rotate(self.polarizability, turn))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of particles: () for a single one."""
        return self.polarizability.shape[:-2]


def has_gain(polarizability: Inexact[ArrayLike, "... n n"], margin: float = 0) -> bool:
    """Whether a known response gives more power back than some drive delivers.

    A `margin` allows that fraction of an incoming spherical wave's power in excess.
    """
    alpha = known(polarizability)
    if alpha is None:
        return False
    allowed = _GAIN_TOLERANCE * np.abs(alpha).max((-2, -1), keepdims=True) + 3 / 8 * margin
    allowed += np.finfo(allowed.dtype).tiny
    try:  # Several times faster than the eigenvalues.
        np.linalg.cholesky(np.nan_to_num(_absorption(alpha) + allowed * np.eye(alpha.shape[-1])))
    except np.linalg.LinAlgError:
        return bool(np.isfinite(alpha).all())
    return False


def relative_gain(polarizability: Inexact[ArrayLike, "... n n"]) -> Float[np.ndarray, "..."]:
    """The most by which a known response's scattering exceeds its extinction, over its norm."""
    alpha = np.asarray(known(polarizability))
    largest = np.linalg.matrix_norm(alpha, ord=2)
    return -np.linalg.eigvalsh(_absorption(alpha))[..., 0] / np.where(largest == 0, 1, largest)


def warn_of_excess(gain: float, question: str, where: str = "") -> None:
    """Warn that a particle has this `relative_gain`.

    `question` asks the user about a mistake that is common in such a matrix.
    """
    cause = f"{where}it scatters more than it extinguishes, by {gain:.2g} of its response"
    if gain > _MESH_NOISE:
        warn_of_gain(f"{cause} ({question})")
    else:
        warn_at_caller(
            f"This particle has gain: {cause}. So little may be a mesh's noise, which a finer mesh "
            "would lower. It matters where the true loss is as small, as in a high Q. If no mesh "
            "was used, check the sign of the loss: write 1.41 + 0.008j, not 1.41 - 0.008j "
            f"({question}).",
            GainWarning,
        )


def _absorption(alpha: Inexact[np.ndarray, "... n n"]) -> Complex[np.ndarray, "... n n"]:
    """The Hermitian form that gives extinction less scattering for each drive."""
    adjoint = alpha.conj().mT
    return (alpha - adjoint) / 2j - RADIATION_DAMPING.imag * adjoint @ alpha


@jit
def _isotropic(particle: Particle) -> Complex[Array, "... 6 6"]:
    diagonal = jnp.repeat(particle.polarizability, 3, axis=-1)
    return jnp.vectorize(jnp.diag, signature="(n)->(n,n)")(diagonal)


@jit
def _damped_inverse(inv_alpha: Inexact[Array, "... 6 6"]) -> Complex[Array, "... 6 6"]:
    present = ~jnp.isinf(jnp.diagonal(inv_alpha, axis1=-2, axis2=-1))
    kept = present[..., :, None] & present[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(6, dtype=inv_alpha.dtype), inv_alpha.shape)
    inverse = invert(jnp.where(kept, inv_alpha, 0) - RADIATION_DAMPING * identity)
    return jnp.where(kept, inverse, 0)


@jit
def _rotate(
    polarizability: Complex[Array, "... 6 6"], rotation: Float[Array, "... 3 3"]
) -> Complex[Array, "... 6 6"]:
    def one(alpha: Array, turn: Array) -> Array:
        alpha, turn = apart(alpha, turn)
        both = jnp.kron(jnp.diag(jnp.array([1, handedness(turn)])), turn)
        return both @ alpha @ both.T

    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(one, signature="(6,6),(3,3)->(6,6)")(polarizability, rotation)


@jit
def _ellipsoid(
    semi_axes: Float[Array, "... 3"],
    permittivity: Inexact[Array, "..."],
    permeability: Inexact[Array, "..."],
    rotation: Float[Array, "... 3 3"],
) -> tuple[Complex[Array, "... 6 6"], Float[Array, "..."]]:
    def one(*values: Array) -> tuple[Array, Array]:
        axes, eps, mu, turn = apart(*values)
        numerator, denominator = ellipsoid_fraction(axes, eps, mu)
        aligned = jnp.diag(denominator / (numerator - RADIATION_DAMPING * denominator))
        return _rotate(aligned, turn), 1 / jnp.sqrt(jnp.sum((turn[2] / axes) ** 2))

    each = jnp.vectorize(one, signature="(3),(),(),(3,3)->(6,6),()")
    with jax.numpy_rank_promotion("allow"):
        return each(semi_axes, permittivity, permeability, rotation)
