"""The arguments that the calls for resonances share: a chain as a function of frequency."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from diffchain._base.checks import as_inexact, as_real, require
from diffchain._base.jit import jit
from diffchain._base.memory import require_memory
from diffchain._base.types import ArrayTree, Number, RealNumber, SitePositions
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import Polarization, block_of, is_named, keeps_to
from diffchain.coupling.cell import check_particles, contents, one_by_one
from diffchain.coupling.chain import (
    Chain,
    check_chain,
    check_one_substrate,
    check_periodic,
    check_surface,
)
from diffchain.coupling.medium import medium_of
from diffchain.coupling.response import outer, response
from diffchain.resonance.equations import Frame, Setting, frame_of


def as_frequency(name: str, value: Number) -> Complex[Array, ""]:
    """Check one complex frequency. Under `jit` a bad frequency makes the chain invalid."""
    frequency = as_inexact(name, value) + 0j
    if frequency.ndim:
        raise ValueError(f"`{name}` must be one number. Use jax.vmap for several.")
    require(
        (frequency.real > 0) & jnp.isfinite(frequency),
        f"`{name}` must be finite, with a positive real part.",
    )
    return frequency


@dataclasses.dataclass
class Resonator:
    """A chain that depends on the frequency and on a value, as `positions` and `beta_d` may."""

    chain_at: Callable[[Array, ArrayTree], Chain]
    positions: SitePositions | Callable[[ArrayTree], SitePositions | None] | None
    beta_d: RealNumber | Callable[[ArrayTree], RealNumber] | None

    def __post_init__(self) -> None:
        if (self.positions is None) == (self.beta_d is None):
            raise ValueError(
                "Give either `positions`, for a finite chain, or `beta_d`, for an infinite one."
            )

    def __call__(self, frequency: Complex[Array, ""], value: ArrayTree) -> Setting:
        return self._setting(self._chain(frequency, value), frequency, value)

    def is_valid(self, frequency: Complex[Array, ""], value: ArrayTree) -> Bool[Array, ""]:
        """Whether the chain is physical; raises where the values are known."""
        return self._is_valid(self._chain(frequency, value), frequency, value)

    def checked(
        self,
        frequency: Complex[Array, ""],
        value: ArrayTree,
        polarization: Polarization | None,
        m: int | None,
    ) -> tuple[Frame, tuple[int, ...], Bool[Array, ""]]:
        """The frame, the shape of a mode's vector, and whether all is well, on the real axis."""
        frequency, value = jax.lax.stop_gradient((frequency.real + 0j, value))

        def both(frequency: Array) -> tuple[Setting, Chain]:
            chain = self._chain(frequency, value)
            return self._setting(chain, frequency, value), chain

        ways = jnp.array([1, 1j]) * frequency
        along = jax.vmap(
            lambda way: jax.jvp(both, (frequency,), (way,), has_aux=True), 0, (None, 0, None)
        )
        setting, rates, chain = jax.lax.stop_gradient(along(ways.astype(frequency.dtype)))
        block = self._block(chain, setting, polarization, m)
        valid = self._is_valid(chain, frequency, value) & keeps_to(chain.particle, block)
        frame, analytic, rising = _examined(setting, rates, block)
        size = frame.scale.size
        require_memory(
            256 * size**2,
            f"A resonance is sought with dense matrices, which for {size:,} multipoles",
            "Use fewer particles or a lower lmax.",
        )
        valid &= require(
            analytic,
            "`chain_at` must be analytic: hand the complex frequency to kd and to the particle, "
            "with no `.real`, `abs` or `conj` on the way.",
        )
        valid &= require(
            rising, "`chain_at` must take a frequency, with which kd rises, not a wavelength."
        )
        finite = self.beta_d is None
        return frame, (len(self._positions(value)), -1) if finite else (-1,), valid

    def _chain(self, frequency: Complex[Array, ""], value: ArrayTree) -> Chain:
        chain = self.chain_at(frequency, value)
        if not isinstance(chain, Chain):
            raise TypeError(f"`chain_at` must return a Chain, not {type(chain).__name__}.")
        return chain

    def _positions(self, value: ArrayTree) -> Array:
        given = self.positions(value) if callable(self.positions) else self.positions
        positions = as_real("positions", np.asarray(given) if isinstance(given, range) else given)
        if positions.ndim == 0 or positions.shape[1:] not in ((), (3,)) or not positions.size:
            raise ValueError(
                f"`positions` must have shape [N] or [N, 3], not {list(positions.shape)}. For N "
                "sites a period apart, write range(N)."
            )
        return positions

    def _setting(self, chain: Chain, frequency: Complex[Array, ""], value: ArrayTree) -> Setting:
        real, beta_d, positions = frequency.real.dtype, None, None
        if self.beta_d is None:
            positions = self._positions(value)
            allowed: tuple = (), (1,), (len(positions),)
        else:
            beta_d = as_real("beta_d", self.beta_d(value) if callable(self.beta_d) else self.beta_d)
            if beta_d.ndim:
                raise ValueError("`beta_d` must be one number. `follow_resonance` gives a band.")
            beta_d, allowed = beta_d.astype(real), ((),)
        if chain.kd.ndim or chain.particle.shape not in allowed:
            raise ValueError(
                "`chain_at` must give one kd, and one particle or one for each of `positions`, but "
                f"they have the shapes {list(chain.kd.shape)} and {list(chain.particle.shape)}."
            )
        check_one_substrate(chain)
        particles, places = contents(chain.particle)
        if positions is not None:
            particles, places = one_by_one(chain.particle, positions, len(positions))
        places = None if places is None else places.astype(real)
        kd = chain.kd.astype(frequency.dtype)
        return Setting(particles, kd, places, beta_d, medium_of(chain, positions))

    def _is_valid(
        self, chain: Chain, frequency: Complex[Array, ""], value: ArrayTree
    ) -> Bool[Array, ""]:
        particles, kd, places, beta_d, _ = self._setting(chain, frequency, value)
        valid = check_chain(chain, uniform=beta_d is not None)
        if beta_d is not None:
            return (
                valid
                & check_periodic(chain)
                & require(jnp.isfinite(beta_d), "`beta_d` must be finite.")
            )
        assert places is not None
        return (
            valid
            & check_surface(chain, particles, places)
            & check_particles(kd, particles, places, len(places))
        )

    def _block(
        self, chain: Chain, setting: Setting, polarization: Polarization | None, m: int | None
    ) -> Block:
        if setting.medium.on_axis:
            return block_of(chain.particle, polarization, m, chain.substrate)
        if is_named(polarization, m):
            raise ValueError(
                "Positions in three dimensions couple all components: leave `polarization` and `m` "
                "out."
            )
        return Block(WHOLE, chain.particle.lmax)


@jit
def _examined(setting: Setting, rates: Setting, block: Block) -> tuple[Frame, Array, Array]:
    """The frame, whether Cauchy and Riemann's equations hold, and whether kd rises."""
    frame = frame_of(setting, block)

    def figures(setting: Setting) -> Complex[Array, " k"]:
        alpha = response(setting.particles, block).reshape(-1, block.size, block.size)
        return jnp.append(alpha * outer(frame.scale[: len(alpha)]), jnp.log(setting.kd))

    along, across = jax.vmap(lambda rate: jax.jvp(figures, (setting,), (rate,))[1])(rates)
    allowed = jnp.finfo(along.dtype).eps ** 0.5 * jnp.abs(along).max()
    return frame, ~(jnp.abs(across - 1j * along).max() > allowed), ~(along[-1].real < 0)
