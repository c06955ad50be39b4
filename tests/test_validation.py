"""A sample of the run in experiments/validation, with chains that are hard for the pole search."""

import pytest
from validation.chains import random_chain
from validation.compare import compare
from validation.model import EXTENDED

pytestmark = pytest.mark.skipif(not EXTENDED, reason="needs a long double wider than float64")


@pytest.mark.parametrize("seed", [*range(12), 21, 154, 159, 178, 180, 405, 546])
def test_a_random_chain_is_marked_good_and_is_right(seed):
    for name, verdict in compare(random_chain(seed)[0]).items():
        assert verdict.good and not verdict.wrong, (name, verdict)


@pytest.mark.parametrize("seed", [795, 1335])
def test_the_estimate_of_a_reflection_covers_its_error_at_a_band_edge(seed):
    verdict = compare(random_chain(seed)[0])["reflection"]
    assert verdict.good and verdict.error < verdict.estimate
