"""Rational interpolation on a Chebyshev grid, of many functions that share their poles.

A T-matrix has poles close to the real axis, so polynomials converge slowly. The denominator D is
the polynomial for which D times the data has the least coefficients of the highest degrees, the
tail. The numerator interpolates that product, and its tail over D estimates the error.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

Counts = Sequence[int]

# The price of a denominator's higher terms. Those that no pole needs then have no zeros nearby.
_PRICE = 1e-10
# The denominator is fitted to so many combinations of the functions, which bounds its cost.
_COMBINATIONS = 24


def nodes(count: int) -> Float[np.ndarray, " count"]:
    """Chebyshev's extreme points, which are every second one of 2·`count` − 1."""
    return np.sin(math.pi * (0.5 - np.arange(count) / (count - 1))) if count > 1 else np.zeros(1)


def grid(counts: Counts) -> Float[np.ndarray, "terms axes"]:
    """The nodes of all axes together, with the last axis running fastest."""
    return np.stack(np.meshgrid(*map(nodes, counts), indexing="ij"), -1).reshape(-1, len(counts))


def degrees(counts: Counts) -> Int[np.ndarray, "axes terms"]:
    """Each term's degree along each axis."""
    return np.indices(counts).reshape(len(counts), -1)


def tails(counts: Counts) -> Bool[np.ndarray, "axes terms"]:
    """Which terms belong to the tail of each axis. An axis of one node has none."""
    first = np.array([max(1, count - 1 - count // 6 - (count > 3)) for count in counts])
    return degrees(counts) >= first[:, None]


def polynomials(counts: Counts) -> Float[np.ndarray, "terms terms"]:
    """The value of each term, in the columns, at each node."""
    each = (np.polynomial.chebyshev.chebvander(nodes(count), count - 1) for count in counts)
    return functools.reduce(np.kron, each)


class Fitter:
    """Fits data on one grid."""

    def __init__(self, counts: Counts) -> None:
        self.counts, self.values = counts, polynomials(counts)
        self.coefficients = np.linalg.inv(self.values)
        self.low = (degrees(counts) <= np.array(counts)[:, None] // 2).all(axis=0)
        self.tail = self.coefficients[tails(counts).any(axis=0)]

    def denominator(
        self, data: Complex[np.ndarray, "terms functions"]
    ) -> Complex[np.ndarray, " terms"]:
        """The denominator at the nodes, for functions that are about 1 away from their poles."""
        if not len(self.tail):
            return np.ones(1, complex)
        left, sizes, _ = np.linalg.svd(data, full_matrices=False)
        basis = self.values[:, self.low]
        rows = [self.tail @ (x[:, None] * basis) for x in (left * sizes).T[:_COMBINATIONS]]
        price = np.diag(_PRICE * degrees(self.counts).sum(axis=0)[self.low])
        triangle = np.linalg.qr(np.concatenate([*rows, price]), mode="r")
        return basis @ np.linalg.svd(triangle)[2][-1].conj()

    def misfits(
        self,
        data: Complex[np.ndarray, "terms functions"],
        denominator: Complex[np.ndarray, " terms"],
    ) -> Float[np.ndarray, " axes"]:
        """What the tail of each axis adds at any node, relative to the data where they exceed 1."""
        numerator = self.coefficients @ (denominator[:, None] * data)
        size = abs(denominator) * np.maximum(abs(data).max(axis=1), 1)
        added = (abs(self.values[:, tail] @ numerator[tail]) for tail in tails(self.counts))
        return np.array([(each.max(axis=1) / size).max() for each in added])
