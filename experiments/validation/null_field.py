"""The T-matrix of a body by the null-field method, which shares no code with the package.

Lengths are times k. Green's identity on the surface gives the incident and the scattered waves of
each regular wave inside. That converges fast for a mild aspect, and only to about 1e-3 on an edge.
"""

import numpy as np
from scipy.special import gammaln, lpmv, spherical_jn, spherical_yn


def _legendre(degree, order, theta):
    """Y_lm(θ, 0) for m ≥ 0, and its slope in θ."""
    ratio = np.exp(gammaln(degree - order + 1) - gammaln(degree + order + 1))
    norm, cos = np.sqrt((2 * degree + 1) / (4 * np.pi) * ratio), np.cos(theta)
    value = norm * lpmv(order, degree, cos)
    above = np.where(degree > order, lpmv(order + 1, np.maximum(degree, order + 1), cos), 0)
    return value, order * value / np.tan(theta) + norm * above


def _waves(bessel, degree, order, x, theta, i):
    """The waves (N, M) of each degree, and their curls (M, N): [wave, point, (r, θ, φ)]."""
    y, slope = _legendre(degree, order, theta)
    root = np.sqrt(degree * (degree + 1))
    pi, tau, z = order * y / np.sin(theta) / root, slope / root, bessel(degree, x)
    d = z / x + bessel(degree, x, derivative=True)
    n = np.stack([i * root * y * z / x, i * tau * d, -pi * d], -1)
    m = np.stack([0 * z, -pi * z, -i * tau * z], -1)
    return [np.stack(pair, 1).reshape(-1, len(theta), 3) for pair in ((n, m), (m, n))]


def spheroid(radius, height, index, order, degrees, nodes=120):
    """The block of one order m ≥ 0, among l = max(m, 1) … `degrees` as (electric, magnetic)."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    across, along = radius**-2.0, (height / 2) ** -2.0
    r = (across * (1 - x**2) + along * x**2) ** -0.5
    tilt = r**2 * (across - along) * x * np.sqrt(1 - x**2)
    return _block(x, weights, r, tilt, index, order, degrees)


def cylinder(radius, height, index, order, degrees, nodes=60):
    """The same block of a cylinder, with a rule on each face and one on the side."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    edge = abs(height) / np.hypot(abs(2 * radius), abs(height))
    face, share = edge + (1 - edge) * (x + 1) / 2, (1 - edge) / 2 * weights
    x, weights = (
        np.concatenate([-face, edge * x, face]),
        np.concatenate([share, edge * weights, share]),
    )
    sine, on_side = np.sqrt(1 - x**2), abs(x) < edge
    r, tilt = np.where(on_side, [radius / sine, x / sine], [height / 2 / abs(x), -sine / x])
    return _block(x, weights, r, tilt, index, order, degrees)


def _block(x, weights, r, tilt, index, order, degrees):
    """The block for a surface r(θ) at the nodes x = cos θ, where `tilt` is −d log r/dθ."""
    theta, degree = np.arccos(x), np.arange(max(order, 1), degrees + 1)[:, None]
    normal = (weights * r**2)[:, None] * np.stack([1 + 0 * x, tilt, 0 * x], -1)
    field, curl = _waves(spherical_jn, degree, order, (index + 0j) * r, theta, 1j)

    def share(bessel):
        test, test_curl = _waves(bessel, degree, order, r, theta, -1j)
        pairs = (test, np.cross(index * curl, normal)), (test_curl, np.cross(field, normal))
        return sum(np.einsum("apc,bpc->ab", *pair) for pair in pairs)

    regular = share(spherical_jn)
    outgoing = regular + 1j * share(spherical_yn)
    scale = 1 / abs(np.diag(outgoing))[:, None]
    return -np.linalg.solve(scale * outgoing.T, scale * regular.T).T
