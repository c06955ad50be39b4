"""Frequencies, photon energies, loss tangents and orders m in a spec."""

import numpy as np
import pytest
from scipy import constants

from diffchain.jobs.cases import make_cases
from diffchain.spec.junction import wanted
from diffchain.spec.load import SpecError, parse_spec
from diffchain.spec.parameters import band_points, parameters, units_of
from diffchain.spec.units import Unit

CERAMIC = """[particle]
radius = "2.5 mm"
permittivity = 40
[chain]
period = "6 mm"
frequency = "9 GHz"
"""
BAND = '[band]\nfrequency = ["8 GHz", "10000 MHz"]\npoints = 5\n'
DESIGN = '[design]\nminimize = "reflection"\n'
NM_GHZ, NM_EV = constants.c, constants.h * constants.c / constants.e * 1e9


def at(line):
    return CERAMIC.replace('frequency = "9 GHz"', line)


def particle(lines):
    return CERAMIC.replace("permittivity = 40", lines)


@pytest.mark.parametrize(
    ("line", "nanometres"),
    [
        *(
            (f'frequency = "{form}"', NM_GHZ / 9)
            for form in ("9 GHz", "9e9Hz", "9 000 000 kHz", "9000 mhz", "0,009 THZ")
        ),
        ('energy = "2 eV"', NM_EV / 2),
        ('Photon-Energy = "2000 meV"', NM_EV / 2),
        ('frequency = "2 eV"', NM_EV / 2),
        ('wavelength = "1.5 m"', 1.5e9),
    ],
)
def test_each_unit_gives_its_vacuum_wavelength(line, nanometres):
    assert parameters(parse_spec(at(line)))["wavelength"] == pytest.approx(nanometres, rel=1e-14)


def test_a_band_rises_evenly_in_its_own_unit_and_gives_the_chain_its_middle():
    tables = parse_spec(at("") + BAND.replace("10000 M", "10 G"))
    np.testing.assert_allclose(NM_GHZ / band_points(tables)["wavelength"], [8, 8.5, 9, 9.5, 10])
    assert tables.chain.wavelength == pytest.approx(NM_GHZ / 9)
    assert units_of(tables).entry == {"length": "mm", "spectral": "GHz"}
    tables = parse_spec(CERAMIC + '[band]\nwavelength = ["3 cm", "4 cm"]\npoints = 3')
    np.testing.assert_array_equal(band_points(tables)["wavelength"], [3e7, 3.5e7, 4e7])
    assert units_of(tables).spectral.format(3e7) == "3 cm"
    assert units_of(tables, "dispersion").spectral.format(NM_GHZ / 9) == "9 GHz"


def test_an_error_in_frequency_is_the_same_across_the_band():
    tables = parse_spec(CERAMIC + BAND + '[errors]\nsigma.frequency = "50 MHz"\nsamples = 400')
    values = parameters(tables)
    cases = make_cases(tables, values, seed=0)
    found = np.array([cases.values(values, row)["wavelength"] for row in range(2000)])
    shifts = NM_GHZ / found.reshape(5, 400) - np.linspace(8, 10, 5)[:, None]
    np.testing.assert_allclose(shifts, shifts[[0] * 5], atol=1e-12)
    assert shifts.std() == pytest.approx(0.05, rel=0.15)


def test_a_filter_in_frequency_is_a_lorentzian_in_frequency():
    text = CERAMIC + BAND + '[middle]\nsites = 1\n[design]\nminimize = "spectrum_error"\n'
    text += 'vary.middle_gap = ["5 mm", "7 mm"]\n[target]\nfilter = "band_pass"\n'
    tables = parse_spec(text + 'centre = "9 GHz"\nwidth = "1000 MHz"')
    line = wanted(tables.target, band_points(tables)["wavelength"])
    np.testing.assert_allclose(line, [0.2, 0.5, 1, 0.5, 0.2])  # 1 / (1 + x²) at x = 0, ±1 and ±2.
    with pytest.raises(SpecError, match="both be lengths"):
        parse_spec(text + 'centre = "9 GHz"\nwidth = "1 mm"')
    with pytest.raises(SpecError, match="`band.points` to 11"):
        parse_spec(text + 'centre = "9 GHz"\nwidth = "400 MHz"')


def test_a_message_in_nanometres_gets_the_users_unit_beside_it():
    message = Unit("THz").reworded("Li-293K: 900 nm lies outside 1200 to 1.4e+04 nm.")
    # The frequencies are c / λ.
    assert message == (
        "Li-293K: 900 nm (333.103 THz) lies outside 1200 to 1.4e+04 nm (21.4137 to 249.827 THz)."
    )


FAULTS = [
    (CERAMIC + 'wavelength = "3 cm"', "only one of `chain.wavelength` and `chain.frequency`"),
    (CERAMIC + 'energy = "1 eV"', "only one of `chain.frequency` and `chain.energy`"),
    (CERAMIC + BAND + 'wavelength = ["3 cm", "4 cm"]', "`band.wavelength` and `band.frequency`"),
    (CERAMIC + BAND + "kd = [1, 2]", "`band.frequency` and `band.kd`"),
    (at("frequency = 9"), '"9 GHz"'),
    (at('frequency = "3 cm"'), "the key is `wavelength`"),
    (at('wavelength = "9 GHz"'), "the key for it is `frequency`"),
    (at('frequency = "9 mHz"'), "not a frequency"),
    (at('energy = "9 MeV"'), "not a frequency"),
    (at('frequency = "0 GHz"'), "not positive"),
    (at(""), "A `frequency` or an `energy`"),
    (CERAMIC + '[band]\nfrequency = ["9 GHz", "8 GHz"]', "must rise"),
    (CERAMIC.replace("2.5 mm", "3.5 mm"), "6 mm apart, less than the sum of their radii, 7 mm"),
    (CERAMIC + '[end]\nsites = 1\ngap = "9 GHz"', "`end.gap` is a length"),
    (CERAMIC + DESIGN + "vary.frequency = [8, 10]", "needs a unit of frequency"),
    (CERAMIC + DESIGN + 'vary.frequency = ["8 GHz", "4 cm"]', "one kind of unit"),
    (CERAMIC + DESIGN + 'vary.wavelength = ["8 GHz", "10 GHz"]', "the key is `frequency`"),
    (
        CERAMIC + DESIGN + 'vary.frequency = ["7 GHz", "8 GHz"]',
        "`design.vary.frequency` runs from 7 to 8 GHz, which leaves out the start, 9 GHz",
    ),
    (particle("refractive_index = 6\nloss_tangent = 1e-4"), "needs `particle.permittivity`"),
    (particle('permittivity = "40+1i"\nloss_tangent = 1e-4'), "real, positive"),
    (particle("permittivity = 40\nloss_tangent = -1e-4"), "zero or positive"),
    (
        particle("permittivity = 40\nloss_tangent = 1e-4") + DESIGN + "vary.loss_tangent = [0, 1]",
        "false optimum",
    ),
    (CERAMIC + "m = 2", "`particle.lmax` of 2 or more"),
    (particle("permittivity = 40\nlmax = 2") + "m = -3", "`particle.lmax` of 3 or more"),
    (CERAMIC + 'm = 0\npolarization = "z"', "only one of `chain.polarization` and `chain.m`"),
    ("[chain]\nkd = 1\nm = 2\n[particle]\ninv_alpha = 0", "is a dipole"),
]


@pytest.mark.parametrize(("text", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_a_fault_is_named_as_it_was_written(text, words):
    with pytest.raises(SpecError) as caught:
        parse_spec(text)
    assert words in str(caught.value)
