"""A sample of the run in experiments/validation, with chains that are hard for the pole search."""

import equinox as eqx
import numpy as np
import pytest
from validation import faint_loss
from validation.chains import isotropic_chain, tensor_chain
from validation.compare import compare
from validation.long_steps import long_step
from validation.mixing import mixing_chain
from validation.model import EXTENDED
from validation.multipole_chains import multipole_chain
from validation.passivity import passivity
from validation.real_axis import counted_modes
from validation.small_cells import small_cell

import diffchain as dc

pytestmark = pytest.mark.skipif(not EXTENDED, reason="needs a long double wider than float64")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 21, 154, 159, 178, 180, 405, 546])
def test_a_random_chain_is_marked_good_and_is_right(seed):
    for name, verdict in compare(isotropic_chain(seed)).items():
        assert verdict.good and not verdict.wrong, (name, verdict)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [795, 1335])
def test_the_estimate_of_a_reflection_covers_its_error_at_a_band_edge(seed):
    verdict = compare(isotropic_chain(seed))["reflection"]
    assert verdict.good and verdict.error < verdict.estimate


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 4, 5, 7, 9, 11, 15, 10014, 10057, 10066, 10099])
@pytest.mark.exhaustive
def test_a_random_tensor_chain_is_marked_good_and_is_right(seed):
    for name, verdict in compare(tensor_chain(seed)).items():
        assert verdict.good and not verdict.wrong, (name, verdict)


@pytest.mark.slow
def test_the_checks_see_an_end_that_is_not_the_one_described():
    case = isotropic_chain(1)
    verdicts = compare(case._replace(end_inv_alpha=case.end_inv_alpha * (1 + 1e-5)))
    assert [name for name, verdict in verdicts.items() if verdict.wrong] == ["reflection, shaped"]


@pytest.mark.slow
@pytest.mark.parametrize(  # Each list of seeds shares one compilation.
    "seed",
    [
        0,
        4,
        8,
        12,
        33,
        *(pytest.param(s, marks=pytest.mark.exhaustive) for s in (7, 15, 32, 36, 40)),
    ],
)
def test_a_random_chain_of_multipoles_is_marked_good_and_is_right(seed):
    for name, verdict in compare(multipole_chain(seed)).items():
        assert verdict.good and not verdict.wrong, (name, verdict)


@pytest.mark.slow
def test_the_checks_see_a_quadrupole_that_is_not_the_one_described():
    case = multipole_chain(8)
    inv_alpha = case.model.inv_alpha.copy()
    inv_alpha[2, 2] *= 1 + 1e-5
    verdicts = compare(case._replace(model=case.model._replace(inv_alpha=inv_alpha)))
    assert all(verdict.wrong for verdict in verdicts.values()), verdicts


def longest(family, *seeds):
    marks = pytest.mark.slow, pytest.mark.exhaustive
    return [pytest.param(family, seed, marks=marks) for seed in seeds]


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param(faint_loss.faint_loss_chain, 0, marks=pytest.mark.slow),
        *longest(faint_loss.faint_loss_chain, 1, 2, 3, 4, 6),
        *longest(mixing_chain, 0, 1, 2, 3),
        *longest(small_cell, 0, 12),
        *longest(long_step, 0, 1),
        *longest(passivity, 0, 1),
    ],
)
def test_a_random_chain_keeps_the_laws(family, seed):
    for name, verdict in family(seed).items():
        assert verdict.good and not verdict.wrong, (name, verdict)


@pytest.mark.slow
def test_the_law_of_faint_loss_sees_a_share_that_jumps(monkeypatch):
    def jumping(chain, drive, honest=dc.infinite_power):
        power = honest(chain, drive)
        return eqx.tree_at(lambda p: p.guided, power, power.guided * (abs(power.absorbed) == 0))

    monkeypatch.setattr(dc, "infinite_power", jumping)
    verdicts = faint_loss.faint_loss_chain(0)
    assert [name for name, verdict in verdicts.items() if verdict.wrong] == ["infinite_power"]


def test_the_count_of_eigenvalues_sees_a_mode_that_is_missing_or_misplaced():
    modes = dc.guided_modes(dc.Chain(dc.Particle.sphere(0.84, 3.48), 1.8))

    def wrong(modes, size=0.84):
        matrix = np.asarray(dc.TMatrix.sphere(size, 3.48, 1).matrix)
        return counted_modes(modes, [matrix], [0], 1.8, [1]).wrong

    assert not wrong(modes) and wrong(modes, 0.84 + 1e-8)
    assert wrong(eqx.tree_at(lambda m: m.found, modes, modes.found.at[0].set(False)))
