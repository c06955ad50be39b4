"""A slip of a unit is refused, under whichever key it stands."""

import pytest

from diffchain.spec.load import SpecError, parse_spec

PARTICLE = '[particle]\nradius = "200 nm"\nrefractive_index = 3.48\n'
CHAIN = PARTICLE + '[chain]\nperiod = "450 nm"\n'
SPHERES = CHAIN + 'wavelength = "1550 nm"\n'
IDEAL = "[particle]\ninv_alpha = 0\n[chain]\nkd = 0.2\n"
DESIGN = '[design]\nminimize = "reflection"\n'
# The counts are 450 mm / 1550 nm and 2e6 / 2π, rounded up.
SLIPS = [
    (SPHERES.replace("450 nm", "450 mm"), "`chain.period`, 450 mm, is 290,323 wavelengths"),
    (SPHERES.replace("450 nm", "1e290 m"), "`chain.period`"),
    (CHAIN + 'wavelength = "1.55 pm"', "`chain.wavelength` of 1.55 pm"),
    (CHAIN + 'energy = "800000 eV"', "`chain.energy` of 800000 eV"),
    (SPHERES + "host_index = 1e5", "`host_index` of 100000"),
    (CHAIN + '[band]\nwavelength = ["1.5 pm", "1.6 pm"]', "`band.wavelength` of 1.5 pm"),
    (SPHERES + '[band]\nfrequency = ["190 THz", "2e8 THz"]', "`band.frequency` of 2e+08 THz"),
    (SPHERES + '[end]\nsites = 2\ngap = ["450 nm", "450 mm"]', "`end.gap`, 450 mm"),
    (SPHERES + '[middle]\nsites = 1\ngap = "450 mm"', "`middle.gap`"),
    (SPHERES + '[right]\nperiod = "450 mm"', "`right.period`"),
    (SPHERES + '[dispersion]\nperiod = ["450 nm", "500 mm"]', "`dispersion.period`, 500 mm"),
    (SPHERES + '[dispersion]\nwavelength = ["1.4 pm", "2 um"]', "`dispersion.wavelength`"),
    (SPHERES + '[resonances]\nsites = 3\nwavelength = ["1 pm", "2 um"]', "`resonances.wavelength`"),
    (SPHERES + DESIGN + 'vary.period = ["420 nm", "500 mm"]', "`design.vary.period`"),
    (SPHERES + '[errors]\nsigma.period = "2 m"', "`errors.sigma.period`"),
    (IDEAL.replace("0.2", "2e6"), "`chain.kd`, 2e+06, stands for 318,310 wavelengths"),
    (IDEAL + "[band]\nkd = [1, 9e9]", "`band.kd`"),
    (IDEAL + "[dispersion]\nkd = [1, 9e9]", "`dispersion.kd`"),
    (IDEAL + "[end]\nsites = 1\ngap = 1e6", "`chain.kd` times `end.gap`"),
]


@pytest.mark.parametrize(("text", "words"), SLIPS, ids=[words for _, words in SLIPS])
def test_the_key_is_named(text, words):
    with pytest.raises(SpecError, match="the limit is 10,000") as caught:
        parse_spec(text)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        SPHERES.replace("450 nm", "15.5 mm"),
        SPHERES + '[errors]\nsigma.wavelength = "1 pm"',
        SPHERES + '[resonances]\nsites = 3\ncentre = "1550 nm"\nradius = "1 pm"',
    ],
)
def test_a_sparse_chain_and_a_fine_linewidth_are_no_slips(text):
    assert parse_spec(text).chain.wavelength == 1550
