"""Where each particle of a spec stands. Lengths are in nm, or in periods if the chain has a kd.

The values that these functions take must be `followed`. They may be traced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain.spec.keys import Values
from diffchain.spec.parameters import POSITIONS, chain_site
from diffchain.spec.shapes import Shape


class Row(NamedTuple):
    """Particles in a row along z.

    Attributes:
        values: Each key in which a particle can differ from the chain's, with a value for each.
        offsets: Each particle's place in its site: along z, or in space.
        site: The site of each.
        gaps: From each site to the next.
    """

    values: Values
    offsets: Float[JaxOrNumPy, "particles ..."]
    site: Int[np.ndarray, " particles"]
    gaps: Float[JaxOrNumPy, " gaps"]

    @property
    def places(self) -> Float[JaxOrNumPy, "particles ..."]:
        xp = array_module(self)
        return _moved(self.offsets, xp.append(0, xp.cumsum(self.gaps))[self.site])


def along_z(places: Float[JaxOrNumPy, "..."], in_space: bool) -> Float[JaxOrNumPy, "..."]:
    """The z of places that lie on the axis or in space."""
    return places[..., 2] if in_space else places


def _moved(
    places: Float[JaxOrNumPy, "..."], shift: Float[JaxOrNumPy, "..."]
) -> Float[JaxOrNumPy, "..."]:
    """The places, each moved along z. They are in space if they have one more axis than `shift`."""
    if places.ndim > shift.ndim:
        shift = array_module(shift).stack([0 * shift, 0 * shift, shift], axis=-1)
    return places + shift


def unfolded(values: Values) -> Values:
    """The values with a far end's after the near end's, so that each can have its own error."""
    ends = {name: value for name, value in values.items() if name.startswith("end_")}
    return values | {
        name: array_module(value).concatenate([value] * 2) for name, value in ends.items()
    }


def periodic_row(shape: type[Shape], values: Values, sites: int, prefix: str = "") -> Row:
    """A row of the chain's sites or, with the prefix "right_", of a junction's right chain's."""
    gaps = values.get(f"{prefix}period", 1) * np.ones(sites - 1)
    return _row([_sites(shape, values, prefix, sites)], gaps)


def chain_row(shape: type[Shape], values: Values, sites: int, mirrored: bool = False) -> Row:
    """A row of sites that begins with the end. If `mirrored`, the `unfolded` half closes it."""
    xp, period = array_module(values), values.get("period", 1)
    if "end_gap" not in values:
        return periodic_row(shape, values, sites)
    gaps, ends = values["end_gap"], _sites(shape, values, "end_", len(values["end_gap"]))
    count, rest = len(gaps) // (1 + mirrored), sites - len(gaps)
    runs = [{key: v[:count] for key, v in ends.items()}, _sites(shape, values, "", rest)]
    if mirrored:
        plain = _sites(shape, values, "", 1)
        far = {key: v[count:][::-1, ::-1] for key, v in ends.items()}
        own, z = (along_z(each[POSITIONS], each[POSITIONS].ndim > 2) for each in (plain, far))
        runs.append(far | {POSITIONS: _moved(far[POSITIONS], own[0, 0] + own[0, -1] - 2 * z)})
    # Ends that meet share the near end's last gap.
    between, back = period * np.ones(max(rest - 1, 0)), gaps[count:][::-1][int(not rest) :]
    return _row(runs, xp.concatenate([gaps[:count], between, back]))


def junction_row(shape: type[Shape], values: Values, before: int, after: int) -> Row:
    """The row of a junction's middle, with sites of its chains `before` and `after` it."""
    left, right = _sites(shape, values, "", before), _sites(shape, values, "right_", after)
    # The middle's gaps begin at the left chain's last particle, and end at the right's first.
    for side, edge in (left, -1), (right, 0):
        z = along_z(side[POSITIONS], side[POSITIONS].ndim > 2)
        side[POSITIONS] = _moved(side[POSITIONS], 0 * z - z[0, edge])
    middle = {key: values[f"middle_{key}"][:, None] for key in shape.site_readers()}
    middle[POSITIONS] = np.zeros((len(values["middle_gap"]) - 1, 1, *left[POSITIONS].shape[2:]))
    outer = values["period"] * np.ones(before - 1), values["right_period"] * np.ones(after - 1)
    gaps = array_module(values).concatenate([outer[0], values["middle_gap"], outer[1]])
    return _row([left, middle, right], gaps)


def _sites(shape: type[Shape], values: Values, prefix: str, count: int) -> Values:
    """The keys and positions of `count` sites of one part, each as [sites, particles, ...]."""
    xp, site = array_module(values), chain_site(shape, values)
    form = np.shape(site.get(POSITIONS, [0]))
    site = {key: values[prefix + key] for key in site} if prefix else site
    positions = xp.reshape(site.pop(POSITIONS, 0.0), (-1, *form))
    each = {key: xp.reshape(v, (-1, form[0])) for key, v in site.items()} | {POSITIONS: positions}
    return {key: xp.broadcast_to(v, (count, *v.shape[1:])) for key, v in each.items()}


def _row(runs: list[Values], gaps: Float[JaxOrNumPy, " gaps"]) -> Row:
    joined = {
        key: array_module(runs).concatenate(
            [run[key].reshape(-1, *run[key].shape[2:]) for run in runs]
        )
        for key in runs[0]
    }
    counts = [run[POSITIONS].shape[1] for run in runs for _ in range(len(run[POSITIONS]))]
    offsets = joined.pop(POSITIONS)
    return Row(joined, offsets, np.repeat(np.arange(len(counts)), counts), gaps)
