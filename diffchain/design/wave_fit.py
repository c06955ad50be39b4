"""Telling guided waves from radiation on a stretch of a chain, and launching them without any.

Along a chain, radiation is a sum of exp((±i·kd − t)·n) over t ≥ 0. Projecting those out leaves the
guided waves, even where loss allows only a short stretch. A smooth window deals with the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Int

KAISER = 16.0  # Side lobes of 1e-6; the main lobe reaches 33 / (window length) from its centre.
# The rates t that stand for all, and the level, near the solver's rounding, to which they go.
_RATES, _FLOOR = 48, 1e-10

Dipoles = Complex[np.ndarray, "drives sites n"]


class GuidedWaves(NamedTuple):
    """Guided modes, as waves of power 1/2."""

    beta_d: Inexact[np.ndarray, " modes"]
    vector: Inexact[np.ndarray, "modes n"]
    flux: Inexact[np.ndarray, " modes"]
    direction: Int[np.ndarray, " modes"]

    def mirrored(self) -> "GuidedWaves":
        """The same waves, with the sites counted towards −z."""
        return self._replace(beta_d=-self.beta_d, direction=-self.direction)


class Stretch:
    """The sites from `first` up to `stop`, between things that radiate at `behind` and `ahead`.

    On a substrate, `kd` lists both light lines.
    """

    def __init__(
        self,
        kd: float | Sequence[float],
        behind: int,
        first: int,
        stop: int,
        ahead: int,
        kaiser: float = KAISER,
        floor: float = _FLOOR,
    ) -> None:
        self.sites = np.arange(first, stop)
        self.weight = np.sqrt(np.kaiser(stop - first, kaiser))[:, None]
        rates = np.append(0, np.geomspace(0.1 / stop, 3, _RATES))
        distances = self.sites - behind, ahead - self.sites
        exponents = np.subtract.outer(1j * np.asarray(kd), rates)
        radiation = np.hstack([np.exp(np.outer(each, exponents)) for each in distances])
        self.shapes, sizes, _ = np.linalg.svd(self.weight * radiation, full_matrices=False)
        self.removed = 1 - floor / np.hypot(sizes, floor)

    def amplitudes(
        self, waves: GuidedWaves, dipoles: Dipoles
    ) -> Complex[np.ndarray, "modes drives"]:
        """The waves' amplitudes at site 0, by weighted least squares."""
        phases = self.filtered(self.weight * self._phases(waves.beta_d))
        vectors = waves.vector / np.sqrt(np.abs(waves.flux))[:, None]
        basis = np.einsum("sm,mc->scm", phases, vectors).reshape(-1, len(vectors))
        data = dipoles[:, self.sites].transpose(1, 2, 0).reshape(len(self.sites), -1)
        data = self.filtered(self.weight * data).reshape(-1, len(dipoles))
        norms = np.linalg.norm(basis, axis=0)
        found = np.linalg.lstsq(basis / norms, data)[0] / norms[:, None]
        return found * np.exp(-1j * waves.beta_d * self.sites[0])[:, None]

    def launchers(self, waves: GuidedWaves, sites: int) -> Dipoles:
        """For each wave a drive that excites it and no radiation: by reciprocity, its filter."""
        matched = self.filtered(self.filtered(self.weight * self._phases(-waves.beta_d)))
        profiles = np.zeros((sites, len(waves.beta_d)), complex)
        profiles[self.sites] = self.weight * matched.conj()
        return np.einsum("sm,mc->msc", profiles / np.abs(profiles).max(axis=0), waves.vector)

    def _phases(
        self, beta_d: Inexact[np.ndarray, " modes"]
    ) -> Complex[np.ndarray, "stretch modes"]:
        return np.exp(1j * np.outer(self.sites - self.sites[0], beta_d))

    def filtered(self, columns: Complex[np.ndarray, "stretch k"]) -> Complex[np.ndarray, "..."]:
        """The weighted columns without their radiation."""
        return columns - (self.shapes * self.removed) @ (self.shapes.conj().T @ columns)
