"""The design job for Q: follow one resonance, raise its Q, and see whether that holds."""

import math
from dataclasses import dataclass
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
from diffchain.jobs.design import outcome
from diffchain.jobs.holding import Optimize, Round, quoted, until_it_holds
from diffchain.jobs.model import Model, Values
from diffchain.jobs.output import Output
from diffchain.jobs.resonance_model import LEAST_MARGIN, Cavity, Region, Setup, load_setup
from diffchain.jobs.resonance_search import Ringing, Search, counterparts, search
from diffchain.jobs.resonances import Orders, described, entry, failure, figures_of
from diffchain.jobs.truncation import FinalObjective, Headline, other_order, truncation
from diffchain.jobs.watch import Watch
from diffchain.jobs.waves import other_waves, waves_name
from diffchain.resonance import follow_resonance
from diffchain.spec.load import Spec, SpecError
from diffchain.spec.parameters import label
from diffchain.spec.tables import QUALITY, DesignTable, ErrorsTable, ParticleTable, Tables
from diffchain.status import SolverError

# How far another order may move the resonance, relative to its frequency.
_SHIFT = 0.03
# With this relative error, rounding alone could change a Q several times over.
_UNRESOLVED = 0.1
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

    def at_order(
        model: Model, table: DesignTable, optimize: Optimize
    ) -> Round[tuple[Ringing, Ladder]]:
        cavity, listed = setup.cavity.at_order_of(model), orders(model)
        if listed.failed:
            raise SolverError(f"The search for the start failed. {failure(setup, listed)}")
        if starts:  # A higher order goes on with the same resonance, even if another has passed it.
            starts.append((model, _counterpart(*starts[-1], listed)))
        else:
            starts.append((model, _chosen(spec, setup, listed.found)))
        first = starts[-1][1]
        watch.stage("Compiling the objective (the next run reuses it)")
        frequency = np.array(first.frequency)
        design = optimize(QualityObjective(cavity, *jax.device_put((start, frequency))))
        final = start | design.parameters
        last = _followed(cavity, cavity.unfolded(start), cavity.unfolded(final), first)
        if last is None:
            raise SolverError("The resonance could not be followed to the final design again.")
        ladder = Ladder(setup, tables.particle, final, watch, [(model, last)])
        return Round(model, design, ladder.climb(), (first, ladder))

    starts: list[tuple[Model, Ringing]] = []
    held, entries = until_it_holds(output, table, model, start, watch, resume, at_order)
    model, design, compared, (first, ladder) = held
    cavity, final, last = setup.cavity.at_order_of(model), ladder.values, ladder.rungs[0][1]
    converged = ladder.converged(compared)
    top, highest = ladder.top
    # Between two Qs that are both past resolving, a factor says nothing.
    resolved = min(last.quality_error, highest.quality_error) < _UNRESOLVED
    entries["quoted"] = quoted(held, (top if resolved else model).block.lmax, highest.quality)

    watch.stage("Checking the design at real frequencies")
    check, doubts = _check(cavity, final, last)
    summary = outcome(spec, table, QUALITY, model, design) | described(
        setup, model, final, compared
    )
    summary["warnings"] += doubts
    if not setup.region.low <= last.frequency.real <= setup.region.high:
        summary["warnings"].append(
            "The resonance has left the range of [resonances]."
            + " It cannot leave that of the material's fit: widen the range." * bool(model.data)
        )
    summary |= entries | {
        "over": {"statistic": table.statistic, "band_points": None, "samples": None},
        "check": check,
        "resonance": {
            "initial": entry(start, cavity.kd(start), first),
            "final": entry(final, cavity.kd(final), last),
            "overlap": abs(np.vdot(first.vector, last.vector)),
            "candidates": len(orders(model).found),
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
    output.plot("convergence", figures.convergence(design, QUALITY, tables, entries))
    stages = {}
    for stage, values, mode in (("initial", start, first), ("final", final, last)):
        shown, order = mode, ""
        if entries["quoted"]["lmax"] > model.block.lmax:
            shown, lmax = (highest, top.block.lmax) if mode is last else (mode, model.block.lmax)
            order = f", lmax {lmax}"
        place = values["wavelength"] / shown.frequency.real
        title = figures.resonance_title(place, shown.quality, model.units)
        stages[f"{stage}: {title}{order}"] = values, mode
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


@dataclass
class Ladder:
    """The resonance of the design with these `values`, at each order that has been tried."""

    setup: Setup
    particle: ParticleTable
    values: Values
    watch: Watch
    rungs: list[tuple[Model, Ringing]]

    @property
    def top(self) -> tuple[Model, Ringing]:
        return max(self.rungs, key=lambda rung: rung[0].block.lmax)

    def climb(self) -> dict[str, Any] | None:
        """The comparison of the last rung with the next order, which becomes a rung."""
        model, known = self.rungs[-1]

        def measure(other: Model) -> Headline:
            cavity = self.setup.cavity.at_order_of(other)
            region = _around(known, *cavity.known_range(self.values))
            found = _counterpart(model, known, search(cavity, self.values, region, self.watch))
            self.rungs.append((other, found))
            return self._headline(found)

        return truncation(model, self.particle, self._headline(known), measure, self.watch)

    def converged(self, step: dict[str, Any] | None) -> dict[str, Any] | None:
        """The resonance at the order that ends the changes. `step` is the first comparison."""
        while step and step["verdict"] == "not_converged":
            model = self.rungs[-1][0]
            if (other_order(model) or 0) <= model.block.lmax or step["other_lmax"] < step["lmax"]:
                break
            step = self.climb()
        if step is None or step["verdict"] == "failed":
            return None
        model, known = self.top
        return entry(self.values, self.setup.cavity.kd(self.values), known) | {
            "lmax": model.block.lmax,
            "lower_lmax": min(step["lmax"], step["other_lmax"]),
            "change": step["change"],
            "ok": step["verdict"] == "converged",
        }

    def _headline(self, one: Ringing) -> Headline:
        limit = "" if one.quality_error < _UNRESOLVED else "too high for the solver to resolve"
        objective = FinalObjective("final Q", one.quality, limit)
        return Headline(figures_of(self.setup, one, "final", "final", True), {}, "", objective)


def _counterpart(model: Model, known: Ringing, result: Search) -> Ringing:
    """The resonance of another order's search that is the one `known` at the model's order."""
    if not (pairs := counterparts([known], model.block, result)):
        raise SolverError("No resonance nearby has the shape of this one.")
    return result.found[pairs[0]]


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
