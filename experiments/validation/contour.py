"""The Green's function and the reflection by direct quadrature on the contour Γ.

Γ is a polygon that passes below everything bound for +z and above everything bound for −z. Its
Gauss panels shrink towards the poles and branch points. The reflection comes from the singular
integral equation (1 − P)w + P(M⁻¹w) = v·Z/(Z − Z_in) on it, which diffchain does not use.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Int

from validation.model import PI, Model, wrap
from validation.poles import Poles, Uncertified


class Contour(NamedTuple):
    beta_d: Complex[np.ndarray, "panels order"]
    weight: Complex[np.ndarray, "panels order"]  # Of (1/2π)∮ dβd.
    inverse: Complex[np.ndarray, "nodes 2 2"]


def contour(model: Model, poles: Poles, order: int = 18) -> Contour:
    """Nodes on Γ, with M⁻¹ at each."""
    forward = np.append(poles.beta_d, wrap(np.clongdouble(model.kd)))
    points = np.concatenate([forward, -forward])
    direction = np.repeat([1, -1], forward.size)
    room = 0.45 * np.minimum(np.abs(wrap(points[:, None] + direction[:, None] * forward)).min(1), 1)
    target = -direction * np.maximum(room - np.abs(points.imag), 0)

    def lift(t: np.longdouble) -> np.clongdouble:
        weight = (wrap(t - points.real) ** 2 + points.imag**2 + room**2 / 4) ** -3
        return t + 1j * (weight @ target) / weight.sum()

    corners, waiting = [lift(-PI)], [lift(t) for t in np.linspace(PI, -PI, 7)[:-1]]
    while waiting:
        start, end = corners[-1], waiting[-1]
        if abs(end - start) < 1.1 * np.abs(wrap((start + end) / 2 - points)).min():
            corners.append(waiting.pop())
        elif len(corners) > 400:
            raise Uncertified("The contour is pinched.")
        else:
            waiting.append(lift((start + end).real / 2))
    ends = np.array(corners)
    above = points.imag.astype(float) > np.interp(
        *(v.astype(float) for v in (points.real, ends.real, ends.imag))
    )
    if (above != (direction > 0)).any():
        raise Uncertified("The contour passes a pole on the wrong side.")

    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(ends)[:, None] / 2
    beta_d = ends[:-1, None] + half * (1 + nodes.astype(np.longdouble))
    inverse = model.inverse(beta_d.ravel()).astype(complex)
    return Contour(beta_d, (half * weights / (2 * PI)).astype(complex), inverse)


def green(path: Contour, sites: Int[np.ndarray, " sites"]) -> Complex[np.ndarray, "sites 2 2"]:
    """(1/2π)∮ M⁻¹·Zⁿ dβd, for |n| up to about the panels' order."""
    waves = np.exp(1j * np.multiply.outer(sites, path.beta_d.ravel().astype(complex)))
    return np.tensordot(waves * path.weight.ravel(), path.inverse, 1)


def _projector(path: Contour) -> Complex[np.ndarray, "nodes nodes"]:
    """P f = (1/2π)∮ (f(Z′) − f(Z))·Z/(Z′ − Z) dβd′, whose integrand is smooth."""
    z, (panels, order) = np.exp(1j * path.beta_d.ravel()), path.beta_d.shape
    coarse = z.astype(complex)
    fine = (z - coarse).astype(complex)
    apart = (coarse - coarse[:, None]) + (fine - fine[:, None])
    np.fill_diagonal(apart, np.inf)
    matrix = coarse[:, None] / apart * path.weight.ravel()
    np.fill_diagonal(matrix, -matrix.sum(axis=1))

    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(order)
    slopes = legendre.legval(nodes, legendre.legder(np.eye(order))).T
    own = weights[:, None] * slopes @ np.linalg.inv(legendre.legvander(nodes, order - 1))
    index = np.arange(panels)
    matrix.reshape(panels, order, panels, order)[index, :, index] += own / (2j * np.pi)
    return matrix


def reflection(path: Contour, poles: Poles) -> Complex[np.ndarray, "modes modes"]:
    """The amplitudes [out, in] among the guided poles, each up to its sign."""
    # A pole's residue is i·u·uᵀ, with u the mode of unit flux. Its image has m reversed.
    squares = poles.residue[poles.guided] / 1j
    pivot = np.abs(np.diagonal(squares, axis1=1, axis2=2)).argmax(axis=1)
    rows = squares[np.arange(len(squares)), pivot]
    scale = np.sqrt(rows[np.arange(len(rows)), pivot])[:, None]
    modes = (rows / np.where(scale == 0, 1, scale)).astype(complex)
    beta_d, out = path.beta_d.reshape(-1, 1), poles.beta_d[poles.guided]
    source = (-1 / np.expm1(-1j * (beta_d + out))).astype(complex)
    cauchy = path.weight.reshape(-1, 1) / np.expm1(1j * (beta_d - out)).astype(complex)

    # Both terms vanish apart, so any weight will do for the first. An imaginary one keeps the
    # discrete equation regular, since M⁻¹ of a passive chain lies in the upper half plane.
    weight = 1j * np.median(np.abs(path.inverse).max(axis=(1, 2)))
    projector, size = _projector(path), 2 * len(beta_d)
    matrix = np.einsum("ab,bij->aibj", projector, path.inverse - weight * np.eye(2))
    matrix = matrix.reshape(size, size)
    matrix[np.diag_indices(size)] += weight
    rhs = (source[:, None] * (modes * [1, -1]).T).reshape(size, -1)
    factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    w = scipy.linalg.lu_solve(factors, rhs, trans=1).reshape(len(beta_d), 2, -1)
    return 1j * np.einsum("oi,no,nic->oc", modes, cauchy, w)
