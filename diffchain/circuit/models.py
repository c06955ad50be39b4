"""SAX models of a junction and of a straight length. They are plain JAX, and import no SAX."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_real, known, require
from diffchain._base.types import RealArray, RealNumber
from diffchain.circuit.band import checked, port_overlaps
from diffchain.circuit.ports import port_names
from diffchain.coupling.block_choice import X
from diffchain.coupling.chain import Chain
from diffchain.design.guards import MAX_WIDTH
from diffchain.design.transmission import bound_ports
from diffchain.modes.guided import Modes, guided_modes
from diffchain.semi_infinite.passivity import unwarned, warn_unless_passive
from diffchain.semi_infinite.ports import Junction
from diffchain.status import SolverError, Status, first_failure, nan_unless

SDict = dict[tuple[str, str], Complex[Array, "..."]]
# A keyword of a model, which is passed on to the user's function.
Setting: TypeAlias = Any
_NM_PER_MICROMETRE = 1e3
# Values of βd this close count as one: far above their rounding, and below any real splitting.
_DEGENERATE = 1e-9


class _Scattered(NamedTuple):
    """A model's result at one wavelength. A straight length needs no `overlap`."""

    s: Complex[Array, "ports ports"]
    status: Int[Array, ""]
    error: Float[Array, ""] | float = 0.0
    overlap: Float[Array, ""] | float = 0.0


class _DefaultWavelength(float):
    """The type of the default `wl`, which marks the default even when SAX passes it back."""


_DEFAULT_WL = _DefaultWavelength(1.55)
_NO_WAVELENGTH = (
    f"The model got no `wl`, and gives NaN at its default of {_DEFAULT_WL} µm. That is harmless "
    "while `sax.circuit` learns its ports. Otherwise, give `wl`."
)


def sax_junction(
    junction_at: Callable[..., Junction],
    *,
    modes: tuple[int, int] = (1, 1),
    max_width: RealNumber = MAX_WIDTH,
) -> Callable[..., SDict]:
    """A junction as a differentiable SAX model, with the ports "left0", ..., "right0", ...

    The model takes `wl` in µm, one or an array, and keeps to exp(−iωt) as SAX does. At each
    wavelength mode 0 is the most tightly bound. If a solve fails, or a chain binds another number
    of modes, it raises `SolverError`; under `jit` it gives NaN. So it does without a `wl`, if it
    fails at the default of 1.55, since SAX calls it so to learn its ports. It warns as `junction`
    does if lossy modes make it not passive.

    Args:
        junction_at: Maps one vacuum wavelength in nm to the result of `junction`. Its further
            arguments need defaults, and become the model's settings.
        modes: How many modes the left and the right chain bind.
        max_width: As for `s_parameters`.

    Returns:
        A function of `wl` and the settings, which gives the amplitude for each (in port, out port).

    Example:
        >>> def junction_at(wavelength):
        ...     host = dc.Host()
        ...     left, right = (host.sphere(radius, wavelength, 3.48) for radius in (207, 197))
        ...     kd = host.kd(450, wavelength)
        ...     return dc.junction(dc.Chain(left, kd), dc.Chain(right, kd))
        >>> model = dc.sax_junction(junction_at)
        >>> print(f"{abs(model(wl=1.55)['left0', 'right0']) ** 2:.4f}")
        0.8211
    """
    counts = _counts(modes)
    side, slot = np.repeat([0, 1], counts), np.concatenate([np.arange(n) for n in counts])

    def scatter(wavelength: Array, **settings: Setting) -> _Scattered:
        with unwarned():
            result = checked(junction_at(wavelength, **settings))
        lists = zip((*result.incident, *result.outgoing), 2 * counts, strict=True)
        status = _status(result.status, [_are_ports(*each, max_width) for each in lists])
        s = result.amplitude[side[:, None], side, slot[:, None], slot]
        overlap = jnp.abs(port_overlaps(result, side, slot, slot)).max()
        return _Scattered(s, status, result.error, overlap)

    return _model(scatter, _settings(junction_at), counts)


def sax_straight(
    chain_at: Callable[..., Chain],
    *,
    modes: int = 1,
    max_width: RealNumber = MAX_WIDTH,
    polarization: str = X,
    m: int | None = None,
) -> Callable[..., SDict]:
    """A length of chain as a SAX model, with the ports and conventions of `sax_junction`.

    Its setting `periods` is the whole number of periods between the reference planes that it joins.

    Args:
        chain_at: Maps one vacuum wavelength in nm to a `Chain`, with settings as in `sax_junction`.
        modes: How many modes the chain binds each way.
        max_width: As for `s_parameters`.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        A function of `wl`, `periods` and the settings, which gives the amplitude for each (in port,
        out port).

    Example:
        >>> def chain_at(wavelength, radius=207.0):
        ...     host = dc.Host()
        ...     return dc.Chain(host.sphere(radius, wavelength, 3.48), host.kd(450, wavelength))
        >>> s = dc.sax_straight(chain_at)(wl=1.55, periods=1)
        >>> print(f"{jnp.angle(s['left0', 'right0']):.4f}")  # One period turns the phase by βd.
        2.6579
    """
    counts = _counts((modes, modes))

    def scatter(wavelength: Array, periods: RealNumber, **settings: Setting) -> _Scattered:
        periods, whole = as_real("periods", periods), _is_whole(periods)
        found = guided_modes(chain_at(wavelength, **settings), polarization=polarization, m=m)
        each_way = Modes(**{name: getattr(found, name) for name in Modes.__dataclass_fields__})
        each_way = jax.tree.map(lambda field: field.reshape(2, -1, *field.shape[1:]), each_way)
        fit = jax.vmap(lambda one: _are_ports(one, modes, max_width))(each_way)
        forward, backward = each_way.beta_d[:, :modes] * periods
        blank = jnp.zeros((modes, modes))
        s = jnp.block(
            [[blank, jnp.diag(jnp.exp(-1j * backward))], [jnp.diag(jnp.exp(1j * forward)), blank]]
        )
        status = first_failure((whole, Status.INVALID_INPUT), (False, _status(found.status, fit)))
        return _Scattered(s, status)

    settings = _settings(chain_at, periods=100.0)
    return _model(scatter, settings, counts, check=lambda given: _is_whole(given["periods"]))


def _is_whole(periods: RealNumber) -> Bool[Array, ""]:
    periods = as_real("periods", periods)
    return require(
        (periods.ndim == 0) & (periods >= 0) & (periods == jnp.round(periods)),
        "`periods` must be one whole number, 0 or more. Other distances are a junction's gaps.",
    )


def _counts(modes: Sequence[int]) -> tuple[int, ...]:
    if np.shape(modes) != (2,) or not all(isinstance(n, int) and n > 0 for n in modes):
        raise ValueError(f"`modes` must count each side's modes, as in (1, 1), not {modes!r}.")
    return tuple(modes)


def _settings(function: Callable[..., object], **own: Setting) -> dict[str, Setting]:
    """The model's keywords and their defaults, which SAX reads from its signature."""
    settings: dict[str, Setting] = {"wl": _DEFAULT_WL} | own
    for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
        if parameter.default is parameter.empty or name in settings:
            raise TypeError(
                f"`{name}` becomes a setting of the model, so it needs a default value, and a name "
                f"other than {' or '.join(['wl', *own])}."
            )
        settings[name] = parameter.default
    return settings


def _are_ports(modes: Modes, count: int, max_width: RealNumber) -> Bool[Array, ""]:
    """Whether exactly the first `count` modes are bound, and no two of them are degenerate.

    Two models could mix degenerate modes differently.
    """
    bound, beta_d = bound_ports(modes, max_width), modes.beta_d[:count]
    distinct = (jnp.abs(beta_d[:, None] - beta_d[None]) <= _DEGENERATE).sum() == count
    return (bound.sum() == count) & bound[:count].all() & distinct


def _status(
    solved: Int[Array, ""], fit: Bool[Array, " _"] | list[Bool[Array, ""]]
) -> Int[Array, ""]:
    return first_failure((solved == Status.OK, solved), (jnp.asarray(fit).all(), Status.MODE_LOST))


def _model(
    scatter: Callable[..., _Scattered],
    defaults: dict[str, Setting],
    counts: Sequence[int],
    check: Callable[[dict[str, Setting]], object] = lambda settings: None,
) -> Callable[..., SDict]:
    """Build a SAX model from `scatter`, which solves one wavelength.

    `check` refuses the settings that are wrong at any wavelength.
    """
    ports = list(enumerate(port_names(counts)))

    def solve(wl: RealArray, **settings: Setting) -> Complex[Array, "... ports ports"]:
        wavelength = _NM_PER_MICROMETRE * as_real("wl", wl)
        if wavelength.ndim:
            found = jax.vmap(lambda one: scatter(one, **settings))(wavelength.ravel())
        else:
            found = scatter(wavelength, **settings)
        _raise_if_failed(known(found.status), known(wavelength), counts)
        warn_unless_passive(found.s, found.error, found.overlap)
        s = nan_unless((found.status == Status.OK)[..., None, None], found.s)
        return s.reshape(*wavelength.shape, len(ports), len(ports))

    def model(**given: Setting) -> SDict:
        if unknown := sorted(given.keys() - defaults.keys()):
            raise TypeError(f"`{unknown[0]}` is no setting here. Use {', '.join(defaults)}.")
        check(settings := defaults | given)
        try:
            s = solve(**settings)
        except (SolverError, ValueError, MemoryError) as error:
            # The chain may be meant for another wavelength, and its material's table too.
            if not isinstance(settings["wl"], _DefaultWavelength):
                raise
            if given:  # SAX learns a model's ports with no arguments at all.
                warnings.warn(f"{_NO_WAVELENGTH} {error}", stacklevel=2)
            s = jnp.full((len(ports), len(ports)), complex(np.nan, np.nan))
        # SAX names the way in first.
        return {(a, b): s[..., j, i] for i, a in ports for j, b in ports}

    kind = inspect.Parameter.KEYWORD_ONLY
    keywords = [inspect.Parameter(name, kind, default=value) for name, value in defaults.items()]
    model.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return model


def _raise_if_failed(
    status: Int[np.ndarray, "..."] | None,
    wavelength: Float[np.ndarray, "..."] | None,
    counts: Sequence[int],
) -> None:
    if status is None or wavelength is None or not status.any():
        return
    first = np.flatnonzero(status)[0]
    failure = Status(status.ravel()[first])
    cause = failure.message
    if failure == Status.MODE_LOST:
        cause = (
            f"It needs {counts[0]} bound on the left and {counts[1]} on the right, each with a "
            "beta_d of its own. See `guided_modes`, and set `modes` or `max_width`."
        )
    raise SolverError(f"The model fails at {wavelength.ravel()[first]:.6g} nm. {cause}")
