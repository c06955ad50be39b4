"""A certified list of poles: Newton's method finds each, and a dense phase count says it is all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from validation.model import PI, Model, Values, wrap

_DEPTH = 1e14


class Uncertified(Exception):
    """The check itself did not converge."""


class Poles(NamedTuple):
    """The poles that go to +z. Those that go to −z are their mirror images."""

    side: Int[np.ndarray, " poles"]
    at: Complex[np.ndarray, " poles"]
    beta_d: Complex[np.ndarray, " poles"]
    residue: Complex[np.ndarray, "poles 2 2"]
    guided: Bool[np.ndarray, " poles"]


def count_pairs(model: Model, height: float) -> int:
    """The turns of the determinant's phase around the upper half of the slit strip."""
    top = np.log(np.longdouble(height))
    span = np.log1p(top + _DEPTH)

    def on_face(angle: float) -> object:
        return lambda u: top - np.expm1(u * span) + 1j * PI * angle

    pieces = [
        lambda u: on_face(-1.5)(1 - u),
        lambda u: np.log(height + 1j * PI * u) - 1.5j * PI,
        lambda u: np.log(height - 1j * PI * (1 - u)) + 0.5j * PI,
        on_face(0.5),
        lambda u: -_DEPTH + 1j * PI * (0.5 - 2 * u),
    ]
    turned = 0.0
    for piece in pieces:
        u = np.linspace(0, 1, 200, dtype=np.longdouble)
        values = model.determinant(piece(u))
        for _ in range(50):
            steps = np.log(values[1:] / values[:-1])
            coarse = np.flatnonzero(np.abs(steps) > 0.4)
            if not coarse.size:
                break
            middle = (u[coarse] + u[coarse + 1]) / 2
            u = np.insert(u, coarse + 1, middle)
            values = np.insert(values, coarse + 1, model.determinant(piece(middle)))
        else:
            raise Uncertified("A pole lies on the path.")
        turned += steps.imag.sum()
    return round(float(turned / (2 * PI)))


def _newton(model: Model, at: Values, steps: int, height: float) -> Values:
    """The distinct zeros in the range that these starting points lead to, one of each pair."""
    with np.errstate(all="ignore"):
        for _ in range(steps):
            move = model.determinant(at) / model.slope(at)
            at = at - move / np.maximum(1, np.abs(move) / (1 + np.maximum(0, -at.real - 20)))
        offset = np.exp(at)
        keep = (np.abs(move) < 1e-12 * (1 + np.abs(at))) & (np.abs(at.imag + PI / 2) < PI)
        keep &= (np.abs(offset.imag) < height) & (np.abs(offset.real) < PI)
    zeros: list[np.clongdouble] = []
    for zero in at[keep]:
        if zero.real > -20:
            zero = model.chart(np.array([model.kd + np.exp(zero)]))[1][0]
            zero -= model.determinant(zero[None])[0] / model.slope(zero[None])[0]
        twin = np.log(1j * wrap(-2 * model.kd - np.exp(zero))) - 0.5j * PI
        if all(min(abs(zero - z), abs(twin - z)) > 1e-10 * (1 + abs(z)) for z in zeros):
            zeros.append(zero)
    return np.array(zeros, np.clongdouble)


def certified_poles(model: Model, hints: Values = (), height: float = 8.0) -> Poles:
    """Every pole with |Im βd| < `height`. Hints, as log(±βd − kd), only save time."""
    count = count_pairs(model, height)
    at = _newton(model, np.asarray(hints, np.clongdouble), 4, height)
    if at.size != count:
        depths = [*np.linspace(2, -9, 12), -14, -30, -100]
        grid = np.add.outer(depths, 1j * np.linspace(-4.6, 1.5, 9)).ravel()
        at = _newton(model, np.concatenate([at, grid]), 50, height)
    if at.size != count:
        raise Uncertified(f"Found {at.size} of {count} pairs of poles.")

    # A real pole goes the way that a little absorption would make it decay.
    adjugate, slope, turn = model.adjugate(at), model.slope(at), np.exp(1j * at.imag)
    noise = 1e-17 * (model.kd**-3 + 1 / model.kd) * np.abs(adjugate).max(axis=(1, 2))
    real = np.abs(turn.imag) < 1e-17 * (1 + np.abs(at)) + noise / np.abs(slope)
    pushed = 1j * turn * np.trace(adjugate, axis1=1, axis2=2) / slope
    side = np.where(np.where(real, pushed.imag, turn.imag) > 0, 1, -1)

    # A lossy wave is guided if first-order absorption explains 1/√2 of its decay.
    weights = np.abs(np.diagonal(adjugate, axis1=1, axis2=2))
    loss = -np.imag([model.inv_alpha_e, model.inv_alpha_m])
    explained = weights @ loss / np.abs(slope) > np.abs(turn.imag) / np.sqrt(2)
    residue = 1j * (side * np.exp(at) / slope)[:, None, None] * model.adjugate(at, side)
    beta_d = wrap(side * (model.kd + np.exp(at)))
    return Poles(side, at, beta_d, residue, (turn.real > 0) & (real | explained))
