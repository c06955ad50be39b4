"""The rules of a spec that involve more than one key."""

from collections.abc import Iterable

import numpy as np

from diffchain.coupling.block_choice import named_block
from diffchain.spec.goals import Goal
from diffchain.spec.keys import (
    EMITTER_MOMENT,
    EMITTER_PLACE,
    SUBSTRATE_GAP,
    SpecError,
    need,
    one_of,
)
from diffchain.spec.parameters import (
    POSITIONS,
    SOURCE_WEIGHTS,
    bare_shape,
    chain_parameters,
    feed_with,
    given_parts,
    is_junction,
    is_length,
    label,
    movable,
    own_parameters,
    parameters,
    particle_keys,
    plain_parts,
    shape_of,
    spread,
    units_of,
)
from diffchain.spec.room import check_room
from diffchain.spec.substrate import check_substrate
from diffchain.spec.tables import AUTO, DISPERSION_AXES, STEP_FINDERS, DesignTable, Tables
from diffchain.spec.units import Nanometres, Units, unit_of
from diffchain.spec.values import Value, leaves, nearest

_MOST_CASES = 4096
_FARTHEST_SOURCE = 2000
_LARGEST_CELL = 64


def check_tables(tables: Tables) -> None:
    """Raise `SpecError` unless the tables make sense together."""
    _check_chain_and_particle(tables)
    _check_cell(tables)
    check_substrate(tables)
    if tables.substrate is not None:
        _check_unit(tables, "substrate.gap", SUBSTRATE_GAP, [tables.substrate.gap])
    _check_order(tables)
    _check_parts(tables)
    _check_source(tables)
    _check_beam_and_emitter(tables)
    values = parameters(tables)
    # An overlap at the start comes first, since it can explain a range that leaves the start out.
    check_room(tables.model_copy(update={"design": None}), bare_shape(tables))
    if tables.band is not None:
        _check_axis(tables, "band", one_of("band", tables.band.given(), "wavelength", "kd"))
    axis = one_of("dispersion", tables.dispersion.given(), *DISPERSION_AXES, needed=False)
    _check_axis(tables, "dispersion", axis)
    if tables.design is not None:
        _check_design(tables, tables.design, values)
    if tables.errors is not None:
        need(tables.errors.sigma, '`errors.sigma` is empty. Write sigma.radius = "2 nm".')
        for name, sigma in tables.errors.sigma.items():
            _check_parameter(tables, "errors.sigma", name, [sigma], values)


def _check_chain_and_particle(tables: Tables) -> None:
    chain, given, shape = tables.chain, particle_keys(tables), shape_of(tables)
    for key in tables.particle.given():
        need(
            key in ("shape", *shape.own_keys()),
            f'`particle.{key}` does not apply to shape = "{shape.name}", '
            f"whose keys are {', '.join(shape.own_keys())}.",
        )
    for key in (*shape.sizes, *shape.needed):
        need(key in given, f'`particle.{key}` is missing for shape = "{shape.name}".')
    shape.check(tables.particle.given())
    if chain.kd is None:
        for key in ("wavelength", "period"):
            other = "" if shape.physical else " Give a wavelength and a period, or kd."
            if key == "wavelength":
                other += " A `frequency` or an `energy` may stand in its place."
            need(key in chain.given(), f"`chain.{key}` is missing.{other}")
        return
    need(
        not (shape.physical or is_junction(tables)),
        (f'shape = "{shape.name}"' if shape.physical else "a junction")
        + " needs `chain.wavelength` and `chain.period` in place of `chain.kd`.",
    )
    for key in ("wavelength", "period", "host_index"):
        one_of("chain", chain.given(), "kd", key)


def _check_order(tables: Tables) -> None:
    m, shape = tables.chain.m, bare_shape(tables)
    lmax = tables.particle.lmax or shape.default_lmax
    if shape.stands and (tables.cell is None or np.ndim(tables.cell.positions) < 2):
        try:
            named_block(shape.lmax or 1, tables.chain.polarization, m, str(shape.symmetry))
        except ValueError as error:
            raise SpecError(f"[chain]: {error}") from None
    if m is None or shape.stands:
        return
    need(
        "polarization" not in tables.chain.model_fields_set,
        'give only one of `chain.polarization` and `chain.m`: "x" and "y" are |m| = 1, and "z" is '
        "m = 0.",
    )
    need(
        shape.isotropic or shape.takes_lmax,
        f'`chain.m` does not apply: shape = "{shape.name}" couples all its dipoles.',
    )
    need(
        shape.takes_lmax or abs(m) <= 1,
        f'`chain.m` is {m}, but shape = "{shape.name}" is a dipole, whose orders are -1, 0 and 1.',
    )
    need(
        lmax == AUTO or int(lmax or (1 if shape.isotropic else -1)) >= abs(m),
        f'`chain.m` = {m} needs `particle.lmax` of {max(abs(m), 1)} or more, or "auto".',
    )


def _check_cell(tables: Tables) -> None:
    if tables.cell is None:
        return
    form = np.shape(tables.cell.positions)
    need(
        len(form) == 1 or form[1:] == (3,),
        '`cell.positions` is a list of lengths along z, as in ["0 nm", "210 nm"], or of [x, y, z].',
    )
    need(form[0] <= _LARGEST_CELL, f"a cell may hold at most {_LARGEST_CELL} particles.")
    need(
        len(form) == 1 or tables.chain.m is None,
        "`chain.m` does not apply: `cell.positions` in space couple all orders m.",
    )
    need(tables.map is None, "[map] is a map of one particle a period. Remove it or [cell].")


def _check_parts(tables: Tables) -> None:
    plain = plain_parts(tables)
    for name, value in given_parts(tables).items():
        part, _, key = name.partition("_")
        valid = [each.partition("_")[2] for each in plain if each.startswith(f"{part}_")]
        valid.sort()
        need(name in plain or key != POSITIONS, f"`{part}.{key}` needs the table [cell].")
        need(
            key in valid,
            f"`{part}.{key}` does not apply to this particle; use {', '.join(valid)}.",
        )
        try:
            spread(name, value, np.shape(plain[name]))
        except ValueError:
            found, wanted = (" × ".join(map(str, np.shape(x))) or 1 for x in (value, plain[name]))
            sites = getattr(getattr(tables, part), "sites", None)
            causes = [f"`{part}.sites` is {sites}"] * (sites is not None)
            if tables.cell is not None and part != "middle" and key != "gap":
                causes.append(f"a cell has {len(tables.cell.positions)} particles")
            since = f", since {' and '.join(causes)}" * bool(causes)
            raise SpecError(
                f"`{part}.{key}` has {found} values. You need {wanted}{since}."
            ) from None
        _check_unit(tables, f"{part}.{key}", name, leaves(value))


def _check_source(tables: Tables) -> None:
    source = tables.source
    for key in ("site", "electric", "magnetic"):
        one_of("source", source.given(), "plane_wave_degrees", key, needed=False)
    sizes = {len(w) for w in (source.electric, source.magnetic) if isinstance(w, tuple)}
    need(len(sizes) < 2, "`source.electric` and `source.magnetic` are lists of different lengths.")
    values = parameters(tables)
    need(
        any(values[name].any() for name in SOURCE_WEIGHTS),
        "`source.electric` and `source.magnetic` are both zero, so the source delivers nothing.",
    )
    if bare_shape(tables).stands and tables.chain.m == 0:
        absent, other = ("magnetic", "y") if tables.chain.polarization == "x" else ("electric", "x")
        need(
            absent not in source.given() or not values[f"source_{absent}"].any(),
            f'with m = 0, `source.{absent}` drives the polarization "{other}" of a standing body.',
        )


def _check_beam_and_emitter(tables: Tables) -> None:
    for key, value in tables.beam.given().items() if tables.beam else ():
        _check_unit(tables, f"beam.{key}", f"beam_{key}", [value])
    if tables.emitter is not None:
        _check_unit(tables, "emitter.position", EMITTER_PLACE[0], tables.emitter.position)
    chain = tables.chain
    need(
        tables.beam is None or (chain.polarization != "z" and chain.m in (None, 1, -1)),
        "a [beam] along the axis does not couple to these modes. It needs `chain.polarization` "
        '"x" or "y", or a `chain.m` of 1 or -1.',
    )


def _check_axis(tables: Tables, place: str, axis: str | None) -> None:
    valid = [name for name in DISPERSION_AXES if name in chain_parameters(tables)]
    need(
        axis is None or axis in valid,
        f"`{place}.{axis}` does not apply, since the chain is not given that way. "
        f"Did you mean `{place}.{valid[0]}`?",
    )


def _check_unit(tables: Tables, key: str, name: str, entries: Iterable[Value]) -> None:
    length = units_of(tables).length
    for entry in filter(None, entries):  # Zero needs no unit.
        if is_length(tables, name):
            need(
                isinstance(entry, Nanometres),
                f'`{key}`: a length needs a unit. Did you mean "{entry:g} {length.name}"?',
            )
            need(
                entry.key != "wavelength" or not entry.unit.reciprocal,
                f"`{key}` is a length, not a frequency or an energy."
                + " For those, the key is `frequency` or `energy`." * (name == "wavelength"),
            )
        else:
            need(not isinstance(entry, Nanometres), f"`{key}` is a plain number, with no unit.")


def _check_parameter(
    tables: Tables, place: str, name: str, entries: Iterable[Value], values: dict[str, np.ndarray]
) -> None:
    key = f"{place}.{name}"
    need(tables.end or not name.startswith("end_"), f"`{key}` needs an [end] table with `sites`.")
    if feed := feed_with(name):
        need(getattr(tables, feed), f"`{key}` needs the table [{feed}].")
    need(tables.cell or not name.startswith("cell_"), f"`{key}` needs the table [cell].")
    need(
        f"cell_{name}" not in own_parameters(tables),
        f"`{key}` has no effect, since the cell has its own `{name}`. Use `{place}.cell_{name}`.",
    )
    need(np.size(values.get(name, 0)), f"`{key}` needs a [middle] table with `sites` of 1 or more.")
    need(
        name in values,
        f"`{key}` is not a parameter of this spec. Did you mean `{place}.{nearest(name, values)}`? "
        f"It has {', '.join(values)}.",
    )
    need(
        shape_of(tables).takes_host or name != "host_index",
        f"`{key}` does not apply to a T-matrix, which holds only for the host of its file.",
    )
    _check_unit(tables, key, name, entries)
    need(np.isfinite(values[name]).all(), f"`{key}`: an infinite value cannot change.")


def _check_design(tables: Tables, design: DesignTable, values: dict[str, np.ndarray]) -> None:
    one_of("design", design.given(), "minimize", "maximize")
    goal = design.goal
    need(design.vary, "`design.vary` is empty. Name a parameter and its range.")
    need(
        design.learning_rate is None or design.optimizer not in STEP_FINDERS,
        f'`design.learning_rate` does not apply to "{design.optimizer}": "lbfgs" and '
        '"gauss_newton" find their own steps. Set `design.optimizer`, for example to "adam".',
    )
    need(
        design.optimizer != "gauss_newton" or design.minimize,
        '`design.optimizer`: "gauss_newton" can only minimize. Remove the line.',
    )
    need(
        design.beam_degrees is None or goal.beam,
        f'`design.beam_degrees` does not apply to "{goal.name}".',
    )
    if goal.feed:
        need(getattr(tables, goal.feed), f'"{goal.name}" needs the table [{goal.feed}].')
    need(
        goal.feed != "emitter" or tables.substrate is None,
        f'"{goal.name}" is not available on a substrate. There, `diffchain response` gives the '
        "Purcell factor of a finite chain.",
    )
    if goal.feed == "source":
        one_of("source", tables.source.given(), "site", needed=not goal.endless)
        need(
            tables.source.plane_wave_degrees is None
            and (tables.source.site or 0) <= _FARTHEST_SOURCE,
            f'"{goal.name}" needs a point source, with `source.site` at most {_FARTHEST_SOURCE}.',
        )
    need(
        not goal.endless or tables.end is None,
        f'"{goal.name}" is that of the infinite chain. Remove the table [end].',
    )
    for name, bounds in design.vary.items():
        _check_parameter(tables, "design.vary", name, bounds, values)
        _check_variable(tables, name, bounds, values[name][movable(name, values)], goal)
    _check_unit(tables, "design.min_gap", "min_gap", [design.min_gap])
    cases = design.starts * (tables.band.points if tables.band else 1)
    cases *= tables.errors.samples if tables.errors and tables.errors.use == "design" else 1
    need(
        cases <= _MOST_CASES,
        f"`design.starts` × `band.points` × `errors.samples` is {cases:,}; the limit is "
        f"{_MOST_CASES:,}.",
    )
    need(
        tables.map is None or shape_of(tables).isotropic,
        "[map] needs an isotropic particle, which has one inv_alpha and one delta.",
    )
    need(
        tables.map is None or tables.particle.lmax in (None, 1),
        "[map] is a map of dipoles, over inv_alpha and delta. Remove it or `particle.lmax`.",
    )


def _check_variable(
    tables: Tables, name: str, bounds: tuple[Value, Value], start: np.ndarray, goal: type[Goal]
) -> None:
    key, (low, high) = f"design.vary.{name}", bounds
    need(start.size, f"`{key}` moves all but the first particle of a cell, and this has only one.")
    need(feed_with(name) in (None, goal.feed), f'`{key}` has no effect on "{goal.name}".')
    if name in (*SOURCE_WEIGHTS, EMITTER_MOMENT):
        low, high = (b if isinstance(b, complex) else b * (1 + 1j) for b in bounds)
    else:
        need(
            name not in ("loss", "loss_tangent")
            and not any(map(np.iscomplexobj, (start, low, high))),
            f"`{key}` would change the loss. Loss lowers any reflection without matching the "
            "end, which is a false optimum, so only real values other than a loss can vary.",
        )
    need(
        not (tables.band and name in tables.band.given()),
        f"`{key}` cannot vary, because [band] sets it.",
    )
    need(
        low.real > 0
        or name.endswith((POSITIONS, "focus", "offset", *EMITTER_PLACE))
        or not (is_length(tables, name) or name in ("kd", "end_gap", "host_index", "beam_waist")),
        f"`{key}` must stay positive.",
    )
    units, stored = units_of(tables), label(tables, name)
    if name == "wavelength":
        units = Units(spectral=unit_of(bounds))
    for value in start.ravel():
        need(
            low.real <= value.real <= high.real and low.imag <= value.imag <= high.imag,
            f"`{key}` runs {units.span(stored, (low, high))}, which leaves out the start, "
            f"{units.format(stored, value)}. Widen the range or move the start.",
        )
