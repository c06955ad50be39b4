"""Read every file of the refractiveindex.info database and compare with `refractiveindex`.

Run: python experiments/material_census.py   (needs the `refractiveindex` extra; exits 1 on a fault)

A file is compared at all its tabulated wavelengths and, for a formula, at 32 across its range.
"""

import collections
import sys
import warnings

import jax
import numpy as np
import refractiveindex
import yaml

import diffchain as dc
from diffchain.io.material_database import catalog, database_folder

TOLERANCE = 1e-12
CAUSES = {
    "no DATA list": "describes a material and holds no data",
    "nonlinear index": "holds the nonlinear index n2",
    "n is missing": "holds only k",
    "share no wavelength": "n and k share no wavelength",
    "a second time": "gives n twice",
    "too few coefficients": "a formula lacks a coefficient",
    "lists twice": "a repeated wavelength has contradicting values",
    "no real, finite n": "the formula has no real value",
}


def cause_of(error):
    return next((cause for key, cause in CAUSES.items() if key in str(error)), f"FAULT: {error}")


def data_points(path):
    """The file's wavelengths in nm, and those that a table repeats, by a reader of its own."""
    points, repeated = [], []
    for entry in yaml.load(path.read_text("utf-8"), yaml.CBaseLoader)["DATA"]:
        if "data" in entry:
            listed = [float(row.split()[0]) for row in entry["data"].splitlines() if row.strip()]
            repeated += [x for x, count in collections.Counter(listed).items() if count > 1]
        else:
            listed = np.linspace(*map(float, entry["wavelength_range"].split()), 32)
        points.extend(listed)
    return 1000 * np.unique(points), 1000 * np.array(repeated)


def peer_constants(name, wavelength):
    peer = refractiveindex.RefractiveIndexMaterial(*name.split("/"))
    try:
        k = peer.get_extinction_coefficient(wavelength)
    except refractiveindex.NoExtinctionCoefficient:
        k = 0
    return peer.get_refractive_index(wavelength), k


def compare(name, path):
    """The outcome in words, the number of points compared, and the worst relative difference."""
    # n and k may be listed at different wavelengths, and the peer joins rows by lines.
    material = dc.load_material(path, interpolation="linear")
    if name is None:
        return "FAULT: read, but not in the catalog", 0, 0.0
    points, repeated = data_points(path)
    first, last = material.wavelength_range_nm
    points = points[(points >= first * (1 - 1e-15)) & (points <= last * (1 + 1e-15))]
    # A length from a short list lets files share compiled code.
    padded = np.resize(points, 8 ** int(np.ceil(np.log(max(len(points), 512)) / np.log(8))))
    ours = np.asarray(jax.vmap(material.refractive_index)(padded))[: len(points)]
    n, k = peer_constants(name, points)
    refused, outcome = np.isnan(ours), "agrees"
    if np.isnan(k).all() and np.isrealobj(ours):
        k, outcome = 0, "agrees in n; k is zero, and is listed only at other wavelengths"
    theirs = n + 1j * k
    if refused.any():
        try:
            material.refractive_index(padded)
            outcome = "FAULT: NaN without an error"
        except ValueError as error:
            outcome = f"agrees, except at points refused because {cause_of(error)}"
    difference = np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-300)
    # The peer picks one of two rows that differ by rounding, where diffchain takes their mean.
    merged = np.isin(points, repeated) & (difference > TOLERANCE) & (difference < 1e-3)
    if merged.any() and outcome == "agrees":
        outcome = "agrees, except that repeated rows within 0.1% are averaged"
    difference = difference[~refused & ~merged]
    worst = difference.max(initial=0)
    return outcome if worst <= TOLERANCE else f"FAULT: {name}: {worst:.1e}", len(difference), worst


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    folder = database_folder()
    names = {path: name for name, path in catalog(folder).items()}
    files = sorted((folder / "data").rglob("*.yml"))
    outcomes, compared, worst = collections.Counter(), 0, 0.0
    for number, path in enumerate(files, 1):
        try:
            outcome, count, difference = compare(names.get(path), path)
            compared, worst = compared + count, max(worst, difference)
        except ValueError as error:
            outcome = f"refused: {cause_of(error)}"
        outcomes[outcome] += 1
        if number % 200 == 0:
            print(f"{number} of {len(files)}", file=sys.stderr)
            jax.clear_caches()
    print(f"Database {refractiveindex.DATABASE_VERSION}: {len(files)} files")
    for outcome, count in outcomes.most_common():
        print(f"{count:6}  {outcome}")
    print(f"{compared:,} points compared; the largest relative difference is {worst:.1e}")
    return int(any("FAULT" in outcome for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
