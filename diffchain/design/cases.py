"""Objectives over a band, or over fabrication errors."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffchain._base.types import ArrayTree, RealArray, RealNumber
from diffchain.design.merit import Merit, Squares, as_merit

_STATISTICS: dict[str, Callable[[Array], Array]] = {
    # The gradient of `jnp.max` finds its entry by equality, and is zero when XLA has rounded two
    # copies of that entry differently.
    "max": lambda values: values[jnp.argmax(values)],
    "min": lambda values: values[jnp.argmin(values)],
    "mean": jnp.mean,
}


def over_cases(
    function: Callable[[Any], Merit | RealNumber], cases: ArrayTree, *, statistic: str = "max"
) -> Merit:
    """The worst or the mean of an objective over many cases, computed under `vmap`.

    Calls nest, for errors within a band. If one case fails, the result fails with its status.
    Residuals are kept, except by "min" and by a mean of worst cases.

    Args:
        function: Maps one case to a number or a `Merit`.
        cases: An array or a pytree of arrays whose first axis runs over the cases: wavelengths,
            the result of `fabrication_errors`, or a `vmap` of `half_chain`.
        statistic: "max", "min" or "mean". The worst reflection is the "max".

    Returns:
        A `Merit` of that statistic, with the largest of the cases' errors.

    Example:
        >>> def detuning(wavelength):
        ...     return abs(dc.Host().sphere(207.0, wavelength, 3.48).inv_alpha_m)
        >>> print(f"{dc.over_cases(detuning, [1500.0, 1550.0, 1600.0]).value:.4f}")
        1.1578
    """
    if statistic not in _STATISTICS:
        raise ValueError(f'`statistic` must be "max", "min" or "mean", not {statistic!r}.')
    if isinstance(cases, list) and all(np.isscalar(case) for case in cases):
        cases = jnp.asarray(cases)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(cases)]
    if len(counts := {shape[:1] for shape in shapes}) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"The arrays in `cases` must share a first axis, but have shapes {shapes}."
        )
    merits = map_leading(lambda case: as_merit(function(case)), cases)
    status, error = merits.status[jnp.argmax(~merits.ok)], jnp.max(merits.error)
    value = _STATISTICS[statistic](merits.value)
    if isinstance(merits, Squares):
        count, groups, width = merits.residuals.shape
        if statistic == "max":
            return Squares(status, error, value, merits.residuals.reshape(-1, width))
        if statistic == "mean" and groups == 1:
            return Squares(status, error, value, merits.residuals.reshape(1, -1) / count**0.5)
    return Merit(status, error, value)


def fabrication_errors(
    sigma: Mapping[str, RealArray], *, samples: int, seed: int = 0
) -> dict[str, Float[Array, "samples ..."]]:
    """Seeded, independent Gaussian errors to add to a design's parameters.

    Args:
        sigma: The standard deviation for each name, in that parameter's shape.
        samples: The number of draws, which becomes the first axis.
        seed: With the name, it fixes the draws, so adding a name changes no other.

    Returns:
        For each name, its errors as [samples, ...]: the `cases` of `over_cases`.

    Example:
        >>> errors = dc.fabrication_errors({"radius": jnp.full(4, 2.0)}, samples=1000)
        >>> print(errors["radius"].shape, f"{errors['radius'].std():.1f}")
        (1000, 4) 2.0
    """
    if samples < 1:
        raise ValueError(f"`samples` must be at least 1, not {samples}.")
    errors = {}
    for name, value in sigma.items():
        deviation = jnp.asarray(value, float)
        generator = np.random.default_rng([seed, *name.encode()])
        errors[name] = deviation[None] * generator.standard_normal((samples, *deviation.shape))
    return errors


def map_leading(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`vmap`, except over an axis of one, where it would only lengthen the compilation."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
