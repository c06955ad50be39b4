"""Whether a T-matrix file holds what a spec asks of it."""

import math
from typing import Any

import numpy as np

from diffchain.particles import TabulatedParticle
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.parameters import units_of
from diffchain.spec.units import unit_of


def check_file(spec: Spec, table: TabulatedParticle, values: dict[str, Any]) -> None:
    """Raise `SpecError` unless it has the spec's wavelengths, host and degrees, and has room."""
    tables, own = spec.tables, float(values["wavelength"])
    vary = tables.design.vary if tables.design else {}
    sigma = tables.errors.sigma.get("wavelength") if tables.errors else None
    unit, length = unit_of(sigma), units_of(tables).length.format
    wanted = {
        "band": tables.band and tables.band.wavelength,
        "chain.wavelength": own,
        "dispersion.wavelength": tables.dispersion.wavelength,
        "design.vary.wavelength": vary.get("wavelength"),
        "errors.sigma.wavelength": sigma
        and unit.to_nm(unit.from_nm(own) + np.array([-1, 1]) * unit.from_nm(sigma)),
    }
    for key, wavelengths in wanted.items():
        if wavelengths is not None:
            with blaming(spec, key):
                table.host(np.asarray(wavelengths))
    host = float(table.host(own).refractive_index)
    if not math.isclose(values.get("host_index", host), host, rel_tol=1e-6):
        raise SpecError(
            f"{spec.path}: `chain.host_index` is {values['host_index']:g}, but the T-matrix was "
            f"computed in a host of index {host:.7g}. Remove the key."
        )
    if (least := least_distance(table, tables.particle.lmax is None)) is None:
        return
    cause, width = "the particles overlap", "thickness along the chain"
    if tables.particle.lmax is not None:
        cause = "the spheres around the particles overlap, and multipoles do not converge there"
        width = "diameter"
    distances = {
        "chain.period": values["period"],
        "end.gap": values.get("end_gap"),
        "dispersion.period": tables.dispersion.period,
        **{f"design.vary.{name}": vary.get(name) for name in ("period", "end_gap")},
    }
    for key, distance in distances.items():
        if distance is not None and np.min(distance) < least:
            raise SpecError(
                f"{spec.path}: {cause}: `{key}` is {length(np.min(distance))}, less than their "
                f"{width} of {length(least)}."
            )


def least_distance(table: TabulatedParticle, dipoles: bool) -> float | None:
    """How near two centres on the axis may lie, in nm, if the file says."""
    return table._thickness_nm if dipoles else table.radius_nm and 2 * table.radius_nm
