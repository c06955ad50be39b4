"""A finite chain that rings: follow one resonance, raise its Q, and see whether that holds."""

import math
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.aliases import JsonObject
from diffchain.batch import solve_each, stack, take
from diffchain.design import Merit, fabrication_errors, quality_factor
from diffchain.design.quality import MIN_OVERLAP
from diffchain.finite import finite_response
from diffchain.jobs.cases import rows_of
from diffchain.jobs.check import WARNINGS
from diffchain.jobs.devices.device import Designs, Device
from diffchain.jobs.holding import Optimize, Round, quoted
from diffchain.jobs.output import Output
from diffchain.jobs.plots import field_figure, figures
from diffchain.jobs.report import Report, Samples
from diffchain.jobs.resonance_model import LEAST_MARGIN, Cavity, Region, Setup, load_setup
from diffchain.jobs.resonance_search import MOST_SIDE_BY_SIDE, Ringing, Search, counterparts, search
from diffchain.jobs.resonances import Orders, described, entry, failure, figures_of
from diffchain.jobs.truncation import FinalObjective, Headline, other_order, truncation
from diffchain.jobs.watch import Watch
from diffchain.jobs.waves import other_waves, waves_name, waves_of
from diffchain.resonance.follow import follow_resonance
from diffchain.resonance.newton import Resonant
from diffchain.spec.keys import Values
from diffchain.spec.load import Spec, SpecError
from diffchain.spec.model import Model
from diffchain.spec.tables import DesignTable, ErrorsTable, ParticleTable
from diffchain.status import SolverError

# How far another order may move the resonance, relative to its frequency.
_SHIFT = 0.03
# With this relative error, rounding alone could change a Q several times over.
_UNRESOLVED = 0.1
# The check's real frequencies, in half linewidths from the resonance.
_DETUNINGS = np.linspace(-1, 1, 17)
_WARNINGS = WARNINGS | {
    "unresolved": "The independent check cannot resolve this line, so it says nothing of its Q."
}


class QualityObjective(eqx.Module):
    cavity: Cavity
    start: Values
    frequency: Complex[Array, ""]

    def __call__(self, variables: Values) -> Merit:
        cavity = self.cavity
        ends = cavity.unfolded(self.start | variables), cavity.unfolded(self.start)
        return quality_factor(
            cavity.chain,
            *ends,
            self.frequency,
            positions=cavity.positions,
            polarization=cavity.model.block,
        )


class RingingChain(Device[tuple[Ringing, "Ladder"]]):
    """A cavity. Each round keeps the resonance at the start, and the final one's `Ladder`."""

    name = "cavity"

    def __init__(self, output: Output, watch: Watch, table: DesignTable) -> None:
        super().__init__(output, watch, table)
        self.setup = load_setup(output.spec, table)
        self.model, self.start = self.setup.model, self.setup.values
        self.orders = Orders(self.setup, watch)
        self._measure = self.orders.comparison()
        self._first: tuple[Model, Ringing] | None = None

    def at_the_start(self, model: Model) -> Headline:
        return self._measure(model)

    def at_order(
        self, model: Model, table: DesignTable, optimize: Optimize
    ) -> Round[tuple[Ringing, "Ladder"]]:
        setup, start, listed = self.setup, self.start, self.orders(model)
        if listed.failed:
            raise SolverError(f"The search for the start failed. {failure(setup, listed)}")
        if self._first:  # A higher order keeps to this resonance, even if another has passed it.
            first = _counterpart(*self._first, listed)
        else:
            first = _chosen(self.spec, setup, listed.found)
        self._first, cavity = (model, first), setup.cavity.at_order_of(model)
        self.watch.stage("Compiling the objective (the next run reuses it)")
        frequency = np.array(first.frequency)
        design = optimize(QualityObjective(cavity, *jax.device_put((start, frequency))))
        final = start | design.parameters
        (last,) = _followed(cavity, cavity.unfolded(start), stack([cavity.unfolded(final)]), first)
        if last is None:
            raise SolverError("The resonance could not be followed to the final design again.")
        ladder = Ladder(setup, self.tables.particle, final, self.watch, [(model, last)])
        return Round(model, design, ladder.climb(), (first, ladder))

    def examine(self, last: Round[tuple[Ringing, "Ladder"]], report: Report) -> None:
        setup, start, model, (first, ladder) = self.setup, self.start, last.model, last.kept
        cavity, final, reached = setup.cavity.at_order_of(model), ladder.values, ladder.rungs[0][1]
        converged = ladder.converged(last.compared)
        top, highest = ladder.top
        # Between two Qs that are both past resolving, a factor says nothing.
        resolved = min(reached.quality_error, highest.quality_error) < _UNRESOLVED
        shown = quoted(last, (top if resolved else model).block.lmax, highest.quality)
        report.add(described(setup, model, final, last.compared) | {"quoted": shown})
        self.watch.stage("Checking the design at real frequencies")
        report.add_check(_check(cavity, final, reached), _WARNINGS)
        if not setup.region.low <= reached.frequency.real <= setup.region.high:
            fitted = " It cannot leave that of the file's fit: widen the range."
            fitted *= bool(model.shape.data)
            report.warn(f"The resonance has left the range of [resonances].{fitted}")
        report.summary["resonance"] = {
            "initial": entry(start, cavity.kd(start), first),
            "final": entry(final, cavity.kd(final), reached),
            "overlap": abs(np.vdot(first.vector, reached.vector)),
            "candidates": len(self.orders(model).found),
            "converged": converged,
        }
        vectors = np.stack([first.vector, reached.vector]).reshape(2, cavity.sites or 1, -1)
        report.arrays["vector"] = ("stage", "site", "component"), vectors
        report.arrays.coords["stage"] = ["initial", "final"]
        report.arrays.coords["component"] = figures.components(model.block, model.count)

        stages, higher = {}, shown["lmax"] > model.block.lmax
        for stage, values, mode in ("initial", start, first), ("final", final, reached):
            order, named = (top, highest) if higher and mode is reached else (model, mode)
            place = values["wavelength"] / named.frequency.real
            title = figures.resonance_title(place, named.quality, model.units)
            stages[f"{stage}: {title}" + f", lmax {order.block.lmax}" * higher] = values, mode
        shapes = figures.mode_shapes(dict(zip(stages, vectors, strict=True)), model.count)
        self.output.plot("resonances", shapes)
        if not model.in_space:
            self.output.plot("field", field_figure.of_a_cavity(cavity, stages))

    def with_errors(
        self, last: Round[tuple[Ringing, "Ladder"]], designs: Designs, errors: ErrorsTable
    ) -> dict[str, Samples]:
        """Q in each sample, or NaN. The errors of a mirrored chain are not mirrored."""
        cavity = self.setup.cavity.at_order_of(last.model)
        start, *unfolded = map(cavity.unfolded, (self.start, *designs.values()))
        sigma = {name: np.full(start[name].shape, value) for name, value in errors.sigma.items()}
        drawn = jax.device_get(
            fabrication_errors(sigma, samples=errors.samples, seed=self.table.seed)
        )

        def qualities(exact: Values, mode: Ringing | None) -> Samples:
            samples = rows_of(exact, errors.samples, {k: exact[k] + v for k, v in drawn.items()})
            found = _followed(cavity, exact, samples, mode) if mode else [None] * errors.samples
            return np.array([np.nan if each is None else each.quality for each in found])

        modes = _followed(cavity, start, stack(unfolded), last.kept[0])
        return dict(zip(designs, map(qualities, unfolded, modes), strict=True))


def _chosen(spec: Spec, setup: Setup, found: list[Ringing]) -> Ringing:
    if not found:
        options = waves_of(setup.model.block)
        raise SpecError(
            f"{spec.path}: [resonances] holds no resonance{waves_name(options)} to start from. "
            f"Widen it, and list them with `diffchain resonances`.{other_waves(options, 'ring')}"
        )
    if setup.table.follow is None:
        return max(found, key=lambda each: each.quality)
    wanted = setup.values["wavelength"] / setup.table.follow
    return min(found, key=lambda each: abs(each.frequency.real - wanted))


def _followed(cavity: Cavity, start: Values, rows: Values, known: Ringing) -> list[Ringing | None]:
    """Follow the `known` resonance from `start` to each row. None if the objective refuses it."""
    shared = cavity, start, np.array(known.frequency)
    modes = solve_each(_follow, shared, rows, most=MOST_SIDE_BY_SIDE, resumable=True)
    return [
        Ringing(complex(frequency), float(quality), float(error), vector)
        if ok and abs(np.vdot(known.vector, vector)) >= MIN_OVERLAP
        else None
        for ok, frequency, quality, error, vector in zip(
            *take(
                (modes.ok, modes.frequency, modes.quality, modes.error, modes.vector), np.s_[:, 1]
            ),
            strict=True,
        )
    ]


def _follow(
    cavity: Cavity, start: Values, frequency: Complex[Array, ""], values: Values
) -> Resonant:
    path = {name: jnp.stack([start[name], values[name]]) for name in start}
    return follow_resonance(
        cavity.chain, path, frequency, positions=cavity.positions, polarization=cavity.model.block
    )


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

    def climb(self) -> JsonObject | None:
        """The comparison of the last rung with the next order, which becomes a rung."""
        model, known = self.rungs[-1]

        def measure(other: Model) -> Headline:
            cavity = self.setup.cavity.at_order_of(other)
            region = _around(known, *cavity.known_range(self.values))
            found = _counterpart(model, known, search(cavity, self.values, region, self.watch))
            self.rungs.append((other, found))
            return self._headline(found)

        return truncation(
            model, self.particle, self.values, self._headline(known), measure, self.watch
        )

    def converged(self, step: JsonObject | None) -> JsonObject | None:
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


def _check(cavity: Cavity, values: Values, mode: Ringing) -> JsonObject:
    """The check of Q, by a fit to the line that the driven chain shows at real frequencies."""
    centre, half = mode.frequency.real, -mode.frequency.imag
    shared = cavity, cavity.unfolded(values), mode.vector
    signal = solve_each(_signal, shared, centre + half * _DETUNINGS, most=len(_DETUNINGS))

    def fitted(terms: int) -> float:
        """Q from a fit of signal = polynomial / (x − pole), with this many terms."""
        columns = np.column_stack([signal, np.vander(_DETUNINGS, terms) * np.abs(signal).max()])
        pole = np.linalg.lstsq(columns, _DETUNINGS * signal)[0][0]
        return float((centre + half * pole.real) / (-2 * half * pole.imag))

    check = {"method": "line at real frequencies", "objective": mode.quality, "sites": cavity.sites}
    value = tolerance = math.nan
    if np.isfinite(signal).all():
        value = fitted(8)
        tolerance = 10 * abs(fitted(7) - value) + (1e-6 + 10 * mode.quality_error) * mode.quality
    difference = abs(value - mode.quality)
    verdict = "agrees" if difference <= tolerance else "disagrees"
    return check | {
        "case": {},
        "independent_objective": value,
        "difference": difference,
        "tolerance": tolerance,
        "verdict": verdict if tolerance < 0.05 * mode.quality else "unresolved",
    }


def _signal(
    cavity: Cavity,
    values: Values,
    shape: Complex[Array, "particles n"],
    frequency: Float[Array, ""],
) -> Complex[Array, ""]:
    chain = cavity.chain(frequency, values)
    response = finite_response(
        chain, shape, cavity.positions(values), polarization=cavity.model.block
    )
    return jnp.vdot(shape, response.dipoles)
