"""A design's figure at a higher order: what is quoted, and how "auto" goes on."""

import dataclasses

import equinox as eqx
import numpy as np
import pytest

import diffchain as dc
from diffchain.cli.summary import describe
from diffchain.jobs.design import outcome
from diffchain.jobs.holding import Round, until_it_holds
from diffchain.jobs.loading import load_model
from diffchain.jobs.output import CHECKPOINT, claim
from diffchain.jobs.truncation import Figure, FinalObjective, Headline, truncation
from diffchain.jobs.watch import Watch
from diffchain.spec.load import load_spec

SPEC = """
[chain]
wavelength = "1550 nm"
period = "450 nm"
[particle]
radius = "207 nm"
refractive_index = 3.48
lmax = {}
[design]
minimize = "reflection"
vary.radius = ["187 nm", "208 nm"]
"""


class Bowl(eqx.Module):
    centre: np.ndarray
    floor: np.ndarray

    def __call__(self, values):
        return 1e-4 * (values["radius"] - self.centre) ** 2 + self.floor


@dataclasses.dataclass
class Toy:
    """A design in closed form, with the least value `floor` at 195 nm + rate**lmax."""

    folder: object
    rate: float = 0.3
    floor: float = 0.0
    most: int = 12

    def bowl(self, model):
        return Bowl(np.array(195 + self.rate**model.block.lmax), np.array(self.floor))

    def run(self, lmax='"auto"', more="", watch=None, resume=False, overwrite=False):
        path = self.folder.with_suffix(".toml")
        path.write_text(SPEC.format(lmax) + more)
        spec = load_spec(path)
        model, start = load_model(spec)
        output = claim(self.folder, spec, "design", overwrite=overwrite, resume=resume)

        def at_order(model, table, optimize):
            if model.block.lmax > self.most:
                raise ValueError("It needs too much memory.")
            design = optimize(self.bowl(model))

            def measure(model):
                final = "final reflected power", float(self.bowl(model)(design.parameters))
                figures = {"final_objective": Figure(*final, True)}
                return Headline(figures, {}, "", FinalObjective.of_a_power(*final))

            entry = truncation(model, spec.tables.particle, {}, measure(model), measure, Watch())
            return Round(model, design, entry, None)

        table = spec.tables.design
        last, entries = until_it_holds(output, table, model, start, watch or Watch(), at_order)
        return outcome(spec.tables, table, last.model, last.design) | {
            "over": {"band_points": None, "samples": None, "modes": 1},
            "check": {"independent_objective": None},
            "truncation": last.compared,
            "dipole_model": last.compared["message"],
            "warnings": [],
            **entries,
        }


def orders(summary):
    return [each["lmax"] for each in summary["orders"]]


def test_a_figure_that_changes_several_times_over_is_quoted_at_the_higher_order(out):
    floor = 1e-4 * (0.3**4 - 0.3**8) ** 2 / 14
    summary = Toy(out, floor=floor).run(4, "target = 1e-9")
    lines = list(describe(summary))
    real = Toy(out, floor=floor).bowl(load_model(load_spec(out / "spec.toml"))[0].at_order(8))
    assert summary["quoted"]["objective"] == real({"radius": summary["parameters"]["radius_nm"]})
    assert f"is {summary['quoted']['objective']:.4g} at lmax = 8. Quote that" in lines[0]
    assert "short of the target 1e-09" in lines[3]

    summary = Toy(out, floor=floor).run(4, overwrite=True)
    printed = "\n".join(describe(summary))
    assert summary["quoted"] == pytest.approx({"lmax": 8, "objective": 15 * floor, "factor": 15})
    assert summary["truncation"]["verdict"] == "not_converged" and orders(summary) == [4]
    assert "changes 15 times over" in printed and "Set lmax = 8" in printed
    assert "within the tolerance" not in printed


@pytest.mark.parametrize(
    ("rate", "floor", "taken", "words"),
    [
        (0.3, 1e-3, [2], "within the tolerance"),
        (0.3, 1e-7, [2, 4], "within the tolerance"),
        (0.3, 0, [2, 4, 8], "is below 1e-12, which counts as zero."),
        (0.9, 0, [2, 4, 8, 12], "so it does not hold."),
    ],
)
def test_auto_goes_on_until_the_figure_holds_or_says_that_it_cannot(out, rate, floor, taken, words):
    summary = Toy(out, rate, floor).run()
    assert orders(summary) == taken and summary["dipole_model"].count(words) == 1
    assert summary["truncation"]["objective"]["holds"] == (taken[-1] < 12)
    centre = 195 + rate ** taken[-1]
    assert summary["parameters"]["radius_nm"] == pytest.approx(centre, abs=1e-4)
    assert summary["initial_objective"] == pytest.approx(1e-4 * (207 - centre) ** 2 + floor)
    assert summary["steps"] == sum(each["steps"] for each in summary["orders"])
    assert ("and went on for" in "".join(describe(summary))) == (len(taken) > 1)


def test_an_order_that_is_refused_leaves_the_last_design_with_the_cause(out):
    summary = Toy(out, most=4).run()
    assert orders(summary) == [2, 4] and summary["quoted"]["lmax"] == 8
    assert summary["dipole_model"].endswith("not go on at lmax = 8. It needs too much memory.")


def test_a_run_that_is_stopped_at_a_later_order_resumes_or_is_extended(out, tmp_path):
    class Stop(Watch):
        def step(self, step, value, parameters):
            if step == 1 and (out / "checkpoint-lmax4.npz").exists():
                raise KeyboardInterrupt

    unbroken = Toy(tmp_path / "unbroken").run()
    with pytest.raises(KeyboardInterrupt):
        Toy(out).run(watch=Stop())
    assert (out / "checkpoint-lmax8.npz").exists()
    assert Toy(out).run(resume=True) == unbroken

    short = Toy(out).run(more="max_steps = 1", overwrite=True)
    assert short["status"] == "stopped"
    assert Toy(out).run(resume=True) == unbroken
    Toy(out, floor=1e-3).run(overwrite=True)
    assert [path.name for path in out.glob("*.npz")] == [CHECKPOINT]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_auto_nulls_the_reflection_of_real_spheres(run, out):
    text = SPEC.format('"auto"') + 'vary.end_radius = ["187 nm", "208 nm"]\n[end]\nsites = 1'
    run("design", text)
    summary = dc.load_result(out).summary
    assert orders(summary)[:3] == [2, 4, 8] and not summary["warnings"]
    # At lmax 8, from an independent NumPy code.
    assert summary["initial_objective"] == pytest.approx(0.132122366146, abs=1e-5)
    air, found = dc.Host(), summary["parameters"]
    chain = dc.Chain(air.sphere(found["radius_nm"], 1550, 3.48, lmax=12), air.kd(450, 1550))
    end = air.sphere(np.array(found["end_radius_nm"]), 1550, 3.48, lmax=12)
    assert dc.long_chain_reflection(chain, end).power[0, 0] < 1e-12


BAND = """
vary.end_gap = ["425 nm", "600 nm"]
[end]
sites = 2
[band]
wavelength = ["1548 nm", "1552 nm"]
points = 2
"""
JUNCTION = """
[middle]
sites = 1
radius = "185 nm"
[target]
transmission = 0.85
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gain_over_a_band_is_that_of_the_higher_order(run, out, drawn):
    text = SPEC.format(2).replace("207 nm", "193.19 nm").replace("vary.", "vary.end_") + BAND
    printed = run("design", text).stdout
    summary = dc.load_result(out).summary
    air, found = dc.Host(), summary["parameters"]
    reflected = [
        dc.long_chain_reflection(
            dc.Chain(air.sphere(193.19, wavelength, 3.48, lmax=4), air.kd(450, wavelength)),
            air.sphere(np.array(found["end_radius_nm"]), wavelength, 3.48, lmax=4),
            gaps=np.array(found["end_gap_nm"]) / 450,
        ).power[0, 0]
        for wavelength in (1548, 1552)
    ]
    band = summary["quoted"]["band"]
    assert [summary["quoted"]["objective"], band["final"]] == pytest.approx(
        [max(reflected)] * 2, rel=1e-3
    )
    assert band["final"] > 2 * summary["band"]["final"]
    assert f"{10 * np.log10(band['final'] / band['plain_end']):+.1f} dB" in printed
    assert drawn["band"].axes[0].get_ylabel().endswith("at lmax 4")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_junction_is_quoted_at_the_higher_order_or_goes_on(run, out):
    text = SPEC.replace("207 nm", "200 nm").replace("reflection", "spectrum_error") + JUNCTION
    text = text.replace('radius = ["187 nm", "208 nm"]', 'middle_radius = ["150 nm", "200 nm"]')

    def missed(summary, lmax):
        air, radius = dc.Host(), np.array(summary["parameters"]["middle_radius_nm"])
        chain = dc.Chain(air.sphere(200, 1550, 3.48, lmax=lmax), air.kd(450, 1550))
        found = dc.junction(chain, chain, air.sphere(radius, 1550, 3.48, lmax=lmax))
        return (abs(found.amplitude[1, 0, 0, 0]) ** 2 - 0.85) ** 2

    printed = run("design", text.format(2)).stdout
    summary = dc.load_result(out).summary
    assert summary["quoted"]["objective"] == pytest.approx(missed(summary, 4), rel=1e-6)
    assert "at lmax = 4. Quote" in printed and "at lmax = 2, the transmission is 0.85." in printed

    run("design", text.format('"auto"\nlmax_tolerance = 0.05'), "--overwrite")
    summary = dc.load_result(out).summary
    assert orders(summary)[:3] == [2, 4, 8] and summary["truncation"]["objective"]["holds"]
    assert missed(summary, 12) < 1e-12


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_design_for_q_goes_on_with_the_same_resonance(run, out, specs):
    text = (specs / "silicon-quality.toml").read_text().partition("[errors]")[0]
    run("design", text.replace("lmax = 4", 'lmax = "auto"\nlmax_tolerance = 0.03'))
    summary = dc.load_result(out).summary
    assert orders(summary) == [2, 4] and not summary["warnings"] and summary["check"]["agrees"]
    run("design", text, "--overwrite")
    direct = dc.load_result(out).summary
    for key in ("initial_objective", "final_objective"):
        assert summary[key] == pytest.approx(direct[key], rel=1e-5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_q_that_dipoles_overstate_is_quoted_where_it_has_converged(run, out, specs):
    text = (specs / "silicon-quality.toml").read_text().partition("[errors]")[0]
    printed = run("design", text.replace("lmax = 4", "")).stdout
    summary = dc.load_result(out).summary
    real = summary["resonance"]["converged"]
    assert real["ok"] and summary["final_objective"] > 2 * real["quality"]
    assert printed.startswith(
        f"The design's quality factor is {real['quality']:.6g} at lmax = {real['lmax']}."
    )
