"""A material with a permeability: its table, and the particles that are made of it."""

from pathlib import Path

import jax
import numpy as np
import pytest
from support import central_difference, treams

import diffchain as dc
from diffchain.jobs.loading import load_model
from diffchain.jobs.resonance_model import load_setup
from diffchain.spec.load import SpecError, load_spec

FILE = Path(__file__).parent / "materials" / "permeability-columns.csv"
# The row at 10 GHz, and lengths in nm.
WAVELENGTH, EPS, MU = 29979245.8, 12 + 0.5j, 2 + 1j
RADIUS, HOST = 3e6, 1.2
CHAIN = f'[chain]\nfrequency = "10 GHz"\nperiod = "7 mm"\nhost_index = {HOST}\n'
PARTICLE = f"[particle]\nmaterial = '{FILE}'\n"


@pytest.fixture
def load(tmp_path):
    def load(header, rows="9,12,0.5,2.1,0.9\n10,12,0.5,2,1\n", **options):
        (tmp_path / "table.csv").write_text(f"{header}\n{rows}", encoding="utf-8")
        return dc.load_material(tmp_path / "table.csv", **options)

    return load


@pytest.fixture
def spec(tmp_path):
    def spec(text):
        (tmp_path / "spec.toml").write_text(CHAIN + PARTICLE + text, encoding="utf-8")
        return load_spec(tmp_path / "spec.toml")

    return spec


def constants(material):
    return material.permittivity(WAVELENGTH), material.permeability(WAVELENGTH)


def of_treams(lmax):
    materials = [treams.Material(EPS, MU), treams.Material(HOST**2)]
    return np.asarray(
        treams.TMatrix.sphere(lmax, 2 * np.pi / WAVELENGTH, RADIUS, materials, "parity")
    )


@pytest.mark.parametrize(
    "names",
    [
        "e',e'',u',u''",
        "Re(ε),Im(ε),Re(μ),Im(μ)",
        "eps_r,eps_i,mu_r,mu_i",
        "eps1 (300 K),eps2 (300 K),mu1 (300 K),mu2 (300 K)",
        "real permittivity,imag permittivity,real permeability,imag permeability",
    ],
)
def test_the_usual_names(load, names):
    assert constants(load(f"f (GHz),{names}")) == pytest.approx((EPS, MU))


def test_other_layouts(load):
    stated = load("a,b,c,d,e", columns="GHz,eps1,eps2,mu1,mu2")
    cells = load("GHz,eps,mu", "9,12+1i,2+2i\n10,12+0.5i,2+1i\n")
    parts = {"Eps'": 12, "Eps''": 0.5, "Mu'": 2, "Mu''": 1}
    tables = (
        f"Frequency / GHz  {name} (Fit)/real\n----\n9 3\n10 {x}\n" for name, x in parts.items()
    )
    for material in (stated, cells, load("", "".join(tables))):
        assert constants(material) == pytest.approx((EPS, MU))


def test_it_can_be_left_out(load):
    assert not dc.load_material(FILE, columns="GHz,eps1,eps2,skip,skip").magnetic
    for names in ("e1,e2", "n,k"):
        assert not load(f"GHz,{names},mu1,mu2", "9,12,1,1,0\n10,12,1,1,0\n").magnetic
    assert dc.load_material(FILE, lossless=True).permeability(WAVELENGTH) == pytest.approx(2)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("n,k,mu1,mu2", "beside a permittivity"),
        ("eps,tand,mu,magnetic loss tangent", "'magnetic loss tangent' is not understood"),
    ],
)
def test_what_cannot_be_read_is_not_dropped(load, names, cause):
    with pytest.raises(ValueError, match=cause):
        load(f"GHz,{names}")


@pytest.mark.parametrize("names", ["e1,e2,Film mu,R", "e1,e2,u,R", "n,k,mu,R", "n,k,mu_a,R"])
def test_what_may_be_another_quantity_is_left_out_with_a_warning(load, names):
    with pytest.warns(UserWarning, match=f"'{names.split(',')[2]}' is not understood.* left out"):
        material = load(f"GHz,{names}")
    assert constants(material) == pytest.approx((EPS**2 if names[0] == "n" else EPS, 1))


def test_an_empty_cell_is_located(load):
    with pytest.raises(ValueError, match="missing at 2.997925e.07 nm"):
        load("GHz,e1,e2,mu1,mu2", "9,12,1,2,1\n10,12,,2,1\n")


def test_a_sphere_agrees_with_treams(spec):
    sphere = dc.Host(HOST).sphere(RADIUS, WAVELENGTH, dc.load_material(FILE), lmax=2)
    np.testing.assert_allclose(sphere.matrix, of_treams(2), atol=1e-12)
    for order, lmax in (("", 1), ("lmax = 2", 2)):
        model, values = load_model(spec(f'radius = "3 mm"\n{order}'))
        found = model.shape.particle(values)
        found = found if order else dc.TMatrix.from_dipoles(found)
        np.testing.assert_allclose(found.matrix, of_treams(lmax), atol=1e-12)


def test_a_sphere_is_differentiable_in_the_wavelength():
    material = dc.load_material(FILE)

    def magnetic(scale):
        return dc.Host(HOST).sphere(RADIUS, scale * WAVELENGTH, material).inv_alpha[1].imag

    slope = jax.jit(jax.grad(magnetic))(1.03)
    assert slope == pytest.approx(central_difference(magnetic, 1.03, 1e-5), rel=1e-5)


def test_a_round_ellipsoid_has_the_static_polarizabilities(spec):
    """Those of Clausius and Mossotti."""
    model, values = load_model(spec("".join(f'radius_{axis} = "1 um"\n' for axis in "xyz")))
    contrast = np.array([EPS / HOST**2, MU])
    expected = (2 * np.pi * HOST * 1e3 / WAVELENGTH) ** 3 * (contrast - 1) / (contrast + 2)
    np.testing.assert_allclose(
        model.shape.particle(values).polarizability.diagonal()[::3], expected
    )


def test_what_cannot_use_it_says_so(spec):
    with pytest.warns(UserWarning, match="has a permeability"):
        index = dc.load_material(FILE).refractive_index(WAVELENGTH)
    assert index == pytest.approx(np.sqrt(EPS * MU))
    coated = 'radius = "3 mm"\ncore_radius = "1 mm"\ncore_refractive_index = 2'
    with pytest.raises(SpecError, match="particle.material.* has a permeability"):
        load_model(spec(coated))
    search = 'radius = "3 mm"\n[resonances]\nfrequency = ["9.8 GHz", "10.2 GHz"]\nsites = 2'
    with pytest.raises(SpecError, match="particle.material.* has a permeability"):
        load_setup(spec(search))
