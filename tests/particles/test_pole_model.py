import jax
import numpy as np
import pytest
from support import central_difference

import diffchain as dc

EV_NM = 1239.841984  # hc/e, from the SI's exact constants.


def drude_lorentz(wavelength_nm):
    energy = EV_NM / wavelength_nm
    free = 8.5**2 / (energy**2 + 0.07j * energy)
    lines = [(1.3, 2.6, 0.5), (0.2, 1.7, 0.15)]
    return 5 - free + sum(f * e**2 / (e**2 - energy**2 - 1j * g * energy) for f, e, g in lines)


def tabulate(folder, wavelength, index):
    rows = np.column_stack([wavelength, index.real, index.imag])
    np.savetxt(folder / "table.csv", rows, delimiter=",", header="nm,n,k")
    return dc.load_material(folder / "table.csv")


@pytest.fixture(scope="module")
def metal(tmp_path_factory):
    wavelength = np.linspace(400, 1200, 3201)
    material = tabulate(
        tmp_path_factory.mktemp("metal"), wavelength, drude_lorentz(wavelength) ** 0.5
    )
    # Between its rows the table is itself off by 1e-6.
    return material.fit(tolerance=3e-6, loss_tolerance=1e-5)


def database(name):
    pytest.importorskip("refractiveindex")
    return dc.load_material(name)


def test_a_drude_lorentz_metal_is_recovered_at_complex_frequencies(metal):
    wavelength = np.linspace(450, 1100, 14)[:, None] * (1 + 1j * np.array([[-0.1, 0.01, 0.2]]))
    assert metal.ok and len(metal.centre) == 3
    np.testing.assert_allclose(metal.permittivity(wavelength), drude_lorentz(wavelength), 1e-5)
    for centre, width in ((2.6, 0.5), (1.7, 0.15)):
        pole = EV_NM / (np.sqrt(centre**2 - width**2 / 4) - 0.5j * width)
        assert np.abs(metal.poles_nm / pole - 1).min() < 1e-5


def test_the_index_is_analytic_where_a_metals_permittivity_crosses_the_real_axis(metal):
    circle = 1000 + 40j + 60 * np.exp(2j * np.pi * np.arange(64) / 64)
    index = jax.jit(jax.vmap(metal.refractive_index))(circle)
    assert drude_lorentz(circle).imag.min() < 0 < drude_lorentz(circle).imag.max()
    assert index.mean() == pytest.approx(1j * np.sqrt(-drude_lorentz(1000 + 40j)), rel=1e-5)
    slope = jax.grad(metal.permittivity, holomorphic=True)(900 + 30j)
    expected = central_difference(lambda x: drude_lorentz(x + 30j), 900.0, 1e-2)
    assert slope == pytest.approx(expected, rel=1e-4)


def test_a_sphere_takes_a_metals_continued_index_only_at_a_complex_frequency(metal):
    index, size = metal.refractive_index(1000 + 90j), 0.3 - 0.027j
    assert index.real < 0
    expected = dc.Particle.magnetodielectric_sphere(size, drude_lorentz(1000 + 90j), 1).inv_alpha
    np.testing.assert_allclose(jax.jit(dc.Particle.sphere)(size, index).inv_alpha, expected, 1e-4)
    for arguments in ((size.real, index), (size, -2 + 0.1j)):
        with pytest.raises(ValueError, match="negative real part"):
            dc.Particle.sphere(*arguments)


@pytest.mark.parametrize(
    ("name", "span"), [("main/Au/Johnson", (600, 1000)), ("main/Si/Green-2008", (500, 900))]
)
def test_measured_data_get_a_passive_model_with_the_stated_errors(name, span):
    material = database(name)
    model, wavelength = material.fit(span), np.linspace(*span, 4001)
    data = np.asarray(material.permittivity(wavelength))
    miss = model.permittivity(wavelength) - data
    assert model.ok and model.wavelength_range_nm == span
    assert np.abs(miss / data).max() == pytest.approx(model.error, rel=0.02)
    assert np.abs(miss.imag / data.imag).max() == pytest.approx(model.loss_error, rel=0.02)

    # The documented formula, far beyond the range.
    nu = np.geomspace(1e-4, 1e4, 20001)[:, None]
    c, gamma, (a, b) = map(np.asarray, (model.centre, model.damping, model.strength.T))

    def formula(nu):
        terms = (a + b * (c**2 - 1j * gamma * nu)) / (c**2 - nu**2 - 1j * gamma * nu)
        return float(model.background) + terms.sum(-1)

    assert formula(1000 / 700) == pytest.approx(model.permittivity(700))
    assert formula(nu).imag.min() >= 0 and (model.poles_nm.imag > 0).all()
    assert np.array_equal(material.fit(span).strength, model.strength)


def test_lossless_silicon_stays_lossless_and_keeps_its_group_index():
    silicon = database("main/Si/Li-293K")
    model = silicon.fit((1300, 1800))
    assert model.error < 1e-4 and model.loss_error == 0 and not model.damping.any()
    assert model.refractive_index(1550).dtype == float and model.permittivity(1550 + 0j).imag == 0
    slope = float(silicon.refractive_index(1600) - silicon.refractive_index(1500)) / 100
    assert model.refractive_index(1550 + 1j).imag == pytest.approx(slope, rel=0.02)


def test_a_band_edge_costs_the_loss_its_accuracy_but_not_the_permittivity():
    with pytest.warns(UserWarning, match="misses its tolerance"):
        model = database("main/Si/Green-2008").fit((1000, 1400), max_poles=3)
    assert not model.ok and model.error < 0.02 and model.loss_error > 0.2  # The default tolerances.


def test_gain_is_not_followed(tmp_path):
    with pytest.warns(dc.GainWarning):
        material = tabulate(tmp_path, np.array([1000.0, 1200]), np.array([2 - 0.2j, 2 - 0.2j]))
    with pytest.warns(UserWarning, match="misses its tolerance"):
        model = material.fit(max_poles=2)
    assert not model.ok and model.permittivity(np.linspace(1000, 1200, 9)).imag.min() >= 0


def test_a_constant_needs_no_pole(tmp_path):
    model = tabulate(tmp_path, np.array([1000.0, 1200]), np.array([1.5, 1.5])).fit()
    assert not model.centre.size and model.permittivity(1100 + 5j) == pytest.approx(2.25)


def test_nothing_is_extrapolated(metal):
    for wavelength in (399.0, 1190 + 200j, -800.0, np.nan):
        with pytest.raises(ValueError, match="fitted from 400 to 1200 nm"):
            metal.refractive_index(wavelength)
    values = jax.jit(metal.permittivity)(np.array([399, 400, 1200, 1201 + 0j]))
    assert np.isnan(values).tolist() == [True, False, False, True]


def test_bad_arguments_are_named(tmp_path):
    material = tabulate(tmp_path, np.array([1000.0, 1200]), np.array([1.5, 1.4]))
    with pytest.raises(TypeError, match=r"\.fit\("):
        material.permittivity(1100 + 1j)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda material: material.fit().background)(material)
    for options, words in [
        ({"range_nm": (900, 1100)}, "outside the data"),
        ({"range_nm": 1100}, "`range_nm`"),
        ({"range_nm": (1100, 1100)}, "`range_nm`"),
        ({"tolerance": 0}, "`tolerance`"),
        ({"max_poles": 2.5}, "`max_poles`"),
    ]:
        with pytest.raises(ValueError, match=words):
            material.fit(**options)
