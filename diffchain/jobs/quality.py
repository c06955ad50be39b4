"""The design job for Q: follow one resonance, raise its Q, and see whether that holds."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, Complex

from diffchain._jit import filter_jit
from diffchain.design import Merit, fabrication_errors, quality_factor
from diffchain.design.quality import MIN_OVERLAP
from diffchain.finite import finite_response
from diffchain.io.results import Result
from diffchain.jobs import field_figure, figures
from diffchain.jobs.check import DOUBTS
from diffchain.jobs.design import optimized, outcome
from diffchain.jobs.model import Model, Values
from diffchain.jobs.output import Output
from diffchain.jobs.resonance_model import LEAST_MARGIN, Cavity, Region, Setup, load_setup
from diffchain.jobs.resonance_search import Ringing, counterparts, search
from diffchain.jobs.resonances import Orders, described, entry, failure, figures_of
from diffchain.jobs.truncation import Headline, other_order, truncation
from diffchain.jobs.watch import Watch
from diffchain.jobs.waves import other_waves, waves_name
from diffchain.resonance import follow_resonance
from diffchain.spec.load import Spec, SpecError
from diffchain.spec.parameters import label
from diffchain.spec.tables import QUALITY, DesignTable, ErrorsTable, Tables
from diffchain.status import SolverError

# How far another order may move the resonance, relative to its frequency.
_SHIFT = 0.03
# The check's real frequencies, in half linewidths from the resonance.
_DETUNINGS = np.linspace(-1, 1, 17)


class QualityObjective(eqx.Module):
    cavity: Cavity
    start: Values
    frequency: Complex[Array, ""]

    def __call__(self, variables: Values) -> Merit:
        cavity = self.cavity
        ends = cavity.unfolded(self.start | variables), cavity.unfolded(self.start)
        options = cavity.model.block.options
        return quality_factor(
            cavity.chain, *ends, self.frequency, positions=cavity.positions, **options
        )


def run_quality(output: Output, watch: Watch, table: DesignTable, *, resume: bool) -> Result:
    """Run the [design] table of a spec that maximizes Q."""
    spec, tables, setup = output.spec, output.spec.tables, load_setup(output.spec)
    orders, start = Orders(setup, watch), setup.values
    model = orders.chosen(tables.particle)
    cavity, listed = setup.cavity.at_order_of(model), orders(model)
    if listed.failed:
        raise SolverError(f"The search for the start failed. {failure(setup, listed)}")
    first = _chosen(spec, setup, listed.found)
    watch.stage("Compiling the objective (the next run reuses it)")
    objective = QualityObjective(cavity, *jax.device_put((start, np.array(first.frequency))))
    design = optimized(output, table, objective, start, watch, resume)
    final = start | design.parameters

    watch.stage("Checking the design at real frequencies")
    last = _followed(cavity, cavity.unfolded(start), cavity.unfolded(final), first)
    if last is None:
        raise SolverError("The resonance could not be followed to the final design again.")
    check, doubts = _check(cavity, final, last)
    compared, converged = _higher_orders(setup, tables, model, final, last, watch)
    summary = outcome(spec, table, QUALITY, model, design) | described(
        setup, model, final, compared
    )
    summary["warnings"] += doubts
    if not setup.region.low <= last.frequency.real <= setup.region.high:
        summary["warnings"].append(
            "The resonance has left the range of [resonances]."
            + " It cannot leave that of the material's fit: widen the range." * bool(model.data)
        )
    summary |= {
        "over": {"statistic": table.statistic, "band_points": None, "samples": None},
        "check": check,
        "resonance": {
            "initial": entry(start, cavity.kd(start), first),
            "final": entry(final, cavity.kd(final), last),
            "overlap": abs(np.vdot(first.vector, last.vector)),
            "candidates": len(listed.found),
            "converged": converged,
        },
    }
    arrays = xarray.Dataset(
        {
            "objective": ("step", design.history),
            "vector": (("stage", "site", "component"), np.stack([first.vector, last.vector])),
        },
        {
            "step": np.arange(design.steps + 1),
            "stage": ["initial", "final"],
            "component": figures.components(model.block),
        },
    )
    for name, path in design.path.items():
        arrays[f"path_{label(tables, name)}"] = ("step", "end_site")[: path.ndim], path
    if tables.errors is not None:
        watch.stage("Trying fabrication errors")
        samples = _with_errors(cavity, final, last, tables.errors, table.seed)
        arrays["final_with_errors"] = "sample", samples
        summary["errors"] = _spread(tables, tables.errors, samples)
    output.plot("convergence", figures.convergence(design, QUALITY, tables))
    stages = {}
    for stage, values, mode in (("initial", start, first), ("final", final, last)):
        place = summary["resonance"][stage]["wavelength_nm"]
        stages[f"{stage}: {figures.resonance_title(place, mode.quality, model.units)}"] = (
            values,
            mode,
        )
    output.plot("resonances", figures.mode_shapes({k: v[1].vector for k, v in stages.items()}))
    output.plot("field", field_figure.of_a_cavity(cavity, stages))
    return output.finish(summary, arrays)


def _chosen(spec: Spec, setup: Setup, found: list[Ringing]) -> Ringing:
    if not found:
        options = setup.model.block.options
        raise SpecError(
            f"{spec.path}: [resonances] holds no resonance{waves_name(options)} to start from. "
            f"Widen it, and list them with `diffchain resonances`.{other_waves(options, 'ring')}"
        )
    if setup.table.follow is None:
        return max(found, key=lambda each: each.quality)
    wanted = setup.values["wavelength"] / setup.table.follow
    return min(found, key=lambda each: abs(each.frequency.real - wanted))


def _followed(cavity: Cavity, start: Values, values: Values, known: Ringing) -> Ringing | None:
    """What the `known` resonance of `start` turns into, unless the objective would refuse it."""
    path = {name: np.stack([start[name], values[name]]) for name in start}
    mode = jax.device_get(_follow(cavity, path, np.array(known.frequency)))
    if not (mode.ok[1] and abs(np.vdot(known.vector, mode.vector[1])) >= MIN_OVERLAP):
        return None
    figures = float(mode.quality[1]), float(mode.error[1]), mode.vector[1]
    return Ringing(complex(mode.frequency[1]), *figures)


@filter_jit
def _follow(cavity: Cavity, path: Values, frequency: Any) -> Any:
    options = cavity.model.block.options
    return follow_resonance(cavity.chain, path, frequency, positions=cavity.positions, **options)


def _higher_orders(
    setup: Setup, tables: Tables, model: Model, values: Values, own: Ringing, watch: Watch
) -> tuple[dict[str, Any] | None, dict[str, Any] | None]:
    """The comparison with the next order, and the resonance at the order that ends the changes."""
    ladder = [(model, own)]

    def headline(one: Ringing) -> Headline:
        return Headline(figures_of(setup, one, "final", "final", True), {})

    def measure(other: Model) -> Headline:
        (before, known), cavity = ladder[-1], setup.cavity.at_order_of(other)
        result = search(cavity, values, _around(known, *cavity.known_range(values)), watch)
        if not (pairs := counterparts([known], before.block, result)):
            raise SolverError("No resonance nearby has the shape of this one.")
        ladder.append((other, result.found[pairs[0]]))
        return headline(ladder[-1][1])

    compared = step = truncation(model, tables.particle, headline(own), measure, watch)
    while step and step["verdict"] == "not_converged":
        top, known = ladder[-1]
        if (other_order(top) or 0) <= top.block.lmax or step["other_lmax"] < step["lmax"]:
            break
        step = truncation(top, tables.particle, headline(known), measure, watch)
    if step is None or step["verdict"] == "failed":
        return compared, None
    top, known = max(ladder, key=lambda rung: rung[0].block.lmax)
    return compared, entry(values, setup.cavity.kd(values), known) | {
        "lmax": top.block.lmax,
        "lower_lmax": min(step["lmax"], step["other_lmax"]),
        "change": step["change"],
        "ok": step["verdict"] == "converged",
    }


def _around(known: Ringing, lowest: float, highest: float) -> Region:
    at, quality = known.frequency.real, min(known.quality / 2, 1 / _SHIFT)
    highest /= LEAST_MARGIN * math.hypot(1, 1 / (2 * quality))
    low, high = max(at * (1 - _SHIFT), lowest * LEAST_MARGIN), min(at * (1 + _SHIFT), highest)
    return Region(low, high, quality)


def _check(cavity: Cavity, values: Values, mode: Ringing) -> tuple[dict[str, Any], list[str]]:
    """Q as it is measured: from the line that the driven chain shows at real frequencies."""
    centre, half = mode.frequency.real, -mode.frequency.imag
    given = jax.tree.map(jnp.asarray, cavity.unfolded(values))
    signal = np.array(
        [_signal(cavity, given, np.array(centre + half * x), mode.vector) for x in _DETUNINGS]
    )

    def fitted(terms: int) -> float:
        """With signal = polynomial / (x − pole), which is linear in both."""
        columns = np.column_stack([signal, np.vander(_DETUNINGS, terms) * np.abs(signal).max()])
        pole = np.linalg.lstsq(columns, _DETUNINGS * signal)[0][0]
        return float((centre + half * pole.real) / (-2 * half * pole.imag))

    check = {"method": "line at real frequencies", "objective": mode.quality, "sites": cavity.sites}
    value = tolerance = math.nan
    if np.isfinite(signal).all():
        value = fitted(8)
        tolerance = 10 * abs(fitted(7) - value) + (1e-6 + 10 * mode.quality_error) * mode.quality
    difference = abs(value - mode.quality)
    verdict, doubts = (
        ("agrees", []) if difference <= tolerance else ("disagrees", [DOUBTS["disagrees"]])
    )
    if not tolerance < 0.05 * mode.quality:
        verdict = "unresolved"
        doubts = ["The independent check cannot resolve this line, so it says nothing of its Q."]
    return check | {
        "case": {},
        "independent_objective": value,
        "difference": difference,
        "tolerance": tolerance,
        "verdict": verdict,
        "agrees": verdict == "agrees",
    }, doubts


@filter_jit
def _signal(cavity: Cavity, values: Values, frequency: Any, shape: Any) -> Complex[Array, ""]:
    chain, options = cavity.chain(frequency, values), cavity.model.block.options
    response = finite_response(chain, shape, cavity.positions(values), **options)
    return jnp.vdot(shape, response.dipoles)


def _with_errors(
    cavity: Cavity, values: Values, mode: Ringing, errors: ErrorsTable, seed: int
) -> Any:
    """Q in each sample, or NaN. The errors of a mirrored chain are not mirrored."""
    exact = cavity.unfolded(values)
    sigma = {name: np.full(exact[name].shape, value) for name, value in errors.sigma.items()}
    drawn = jax.device_get(fabrication_errors(sigma, samples=errors.samples, seed=seed))
    found = [
        _followed(cavity, exact, exact | {k: exact[k] + v[i] for k, v in drawn.items()}, mode)
        for i in range(errors.samples)
    ]
    return np.array([np.nan if each is None else each.quality for each in found])


def _spread(tables: Tables, errors: ErrorsTable, samples: Any) -> dict[str, Any]:
    good = samples[~np.isnan(samples)]
    statistics: dict[str, Any] = {"median": np.median, "worst": np.min, "best": np.max}
    return {
        "sigma": {label(tables, name): value for name, value in errors.sigma.items()},
        "samples": errors.samples,
        "failed": len(samples) - len(good),
    } | {name: statistic(good) if good.size else None for name, statistic in statistics.items()}
