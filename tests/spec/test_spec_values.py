"""What a value that is no length is told."""

import re

import pytest

from diffchain.spec.values import length


# The wavelengths are c / f and hc / E.
@pytest.mark.parametrize(
    ("value", "nanometres"),
    [("9 GHz", 299792458 / 9), ("193.4 thz", 299792.458 / 193.4), ("2 eV", 619.920992)],
)
def test_a_frequency_or_energy_is_offered_its_wavelength(value, nanometres):
    with pytest.raises(ValueError, match="not a length") as refusal:
        length(value)
    (offer,) = re.findall('wavelength is "(.*)"', str(refusal.value))
    assert length(offer) == pytest.approx(nanometres, rel=1e-8)


@pytest.mark.parametrize("value", ["9 MeV", "9 mHz", "9 Mm", "9 in", "9 km", "9 n", "9 kg"])
def test_another_unit_is_not_taken_for_a_slip(value):
    with pytest.raises(ValueError, match="length") as refusal:
        length(value)
    assert not re.search("Did you mean|wavelength is", str(refusal.value))
