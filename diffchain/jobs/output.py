"""The folder that a run writes to."""

import importlib.metadata
import os
import platform
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from diffchain import __version__
from diffchain._base.aliases import Dataset, JsonObject
from diffchain._base.files import FORMATS, atomic
from diffchain.io.results import ARRAYS, SUMMARY, Result, save_result
from diffchain.jobs.loading import input_digests
from diffchain.particles.multipoles import MAX_LMAX
from diffchain.spec.load import Spec, load_spec
from diffchain.spec.parameters import units_of
from diffchain.spec.tables import Tables
from diffchain.spec.units import Units
from diffchain.spec.use import ignored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from diffchain.jobs.layout import Layout
    from diffchain.plot._style import Look

SPEC, CHECKPOINT, SWEEP = "spec.toml", "checkpoint.npz", "determinant-map"
# The slow batches of a run that is under way. They are no result.
BATCHES = "unfinished-batches"
_CHECKPOINTS = {"design": CHECKPOINT, "dispersion": SWEEP}
# Of a design that goes on at higher orders.
LATER_CHECKPOINTS = {lmax: f"checkpoint-lmax{lmax}.npz" for lmax in range(2, MAX_LMAX + 1)}
PLOTS = (
    "alignment",
    "convergence",
    "coupling",
    "dipoles",
    "dispersion",
    "emission",
    "band",
    "field",
    "pattern",
    "reflection-map",
    "resonance-bands",
    "resonances",
    "s-parameters",
    "spectrum",
)
RESONANCES, BANDS, SPECTRUM = "resonances.csv", "resonance-bands.csv", "spectrum.csv"
REFINED, EMISSION = "spectrum-refined.csv", "emission.csv"
PARTICLES, LAYOUT = "particles.csv", "layout.gds"
COUPLING = "coupling.csv"
TOUCHSTONE = "s-parameters"
# Its suffix counts the ports, of which a chain of the largest cells has under 150.
_TOUCHSTONES = tuple(f"{TOUCHSTONE}.s{ports}p" for ports in range(2, 300))
_OURS = (
    SUMMARY,
    ARRAYS,
    RESONANCES,
    BANDS,
    SPECTRUM,
    REFINED,
    EMISSION,
    COUPLING,
    PARTICLES,
    LAYOUT,
    CHECKPOINT,
    *LATER_CHECKPOINTS.values(),
    SWEEP,
    *_TOUCHSTONES,
    *(f"{name}.{suffix}" for name in PLOTS for suffix in FORMATS),
)
_DPI = 180  # Sharp on a screen. Print is better served by PDF.
_PACKAGES = ("jax", "jaxlib", "optax", "numpy")


@dataclass(frozen=True)
class Output:
    """A folder that a run may write to. Files that diffchain does not write are never touched."""

    folder: Path
    spec: Spec
    overwrite: bool
    plot_format: str = "png"
    resume: bool = False
    layout: "Layout | None" = None

    def clear(self, names: Sequence[str] = _OURS) -> None:
        """Remove the earlier results, if asked to. Call it once the spec has proved sound."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for path in (self.folder / name for name in names if self.overwrite):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def begin(self) -> None:
        """Mark the run as under way: it has its spec, and no summary."""
        (self.folder / SUMMARY).unlink(missing_ok=True)
        self.write_spec(self.folder / SPEC)

    def write_spec(self, path: Path) -> None:
        if not (path.exists() and path.samefile(self.spec.path)):
            with atomic(path) as partial:
                partial.write_text(self.spec.text, encoding="utf-8")

    def plot(self, name: str, figure: "Figure") -> None:
        from diffchain.plot._style import style  # Not at the top: a job begins without matplotlib.

        quick: "Look" = {"pil_kwargs": {"compress_level": 1}} if self.plot_format == "png" else {}
        with atomic(self.folder / f"{name}.{self.plot_format}") as partial, style():
            figure.savefig(partial, dpi=_DPI if quick else 300, **quick)
        # A resumed run may have drawn it in another format, at an earlier step.
        for suffix in set(FORMATS) - {self.plot_format}:
            (self.folder / f"{name}.{suffix}").unlink(missing_ok=True)

    def finish(self, summary: JsonObject, arrays: Dataset) -> Result:
        if self.layout:
            summary = summary | self.layout.write(self.folder / LAYOUT, summary)
        design = self.spec.tables.design
        versions = {"diffchain": __version__, "python": platform.python_version()}
        files = [name for name in (SPEC, *_OURS) if (self.folder / name).exists()]
        unread = ignored(self.spec.tables, summary["command"])
        record = {
            "units": summary.get("units", units_of(self.spec.tables).entry),
            "title": self.spec.tables.title,
            "particles_per_site": len(cell.positions) if (cell := self.spec.tables.cell) else 1,
            "ignored": list(unread),
            "warnings": [*summary["warnings"], *unread.values()],
            "files": sorted({SUMMARY, ARRAYS, *files}),
            "seed": design.seed if design else 0,
            "versions": versions | {name: importlib.metadata.version(name) for name in _PACKAGES},
            "inputs": input_digests(self.spec),
            "spec": self.spec.text,
        }
        unit = Units.of_summary(record).spectral
        if "wavelength_nm" in arrays.dims and unit.name != "nm":
            labels = "wavelength_nm", unit.tidy(arrays["wavelength_nm"].values)
            arrays = arrays.assign_coords({unit.key: labels})
        return save_result(self.folder, Result(summary | record, arrays))


class Part(NamedTuple):
    """A share of a run's results: its entries, its arrays, and what writes its other files."""

    summary: JsonObject
    arrays: Dataset
    write: Callable[[Output], None]


def claim(
    folder: Path,
    spec: Spec,
    command: str,
    *,
    overwrite: bool,
    resume: bool = False,
    plot_format: str = "png",
    layout: "Layout | None" = None,
) -> Output:
    """Refuse a folder whose results would be lost unasked. It writes nothing."""
    resume_from = _CHECKPOINTS.get(command, BATCHES) if resume else None
    if overwrite and resume_from:
        raise ValueError("--overwrite starts anew and --resume goes on. Give only one of them.")
    require_folder(folder)
    found = [name for name in _OURS if (folder / name).exists()]
    has_checkpoint = resume_from in found and _same_run(folder / SPEC, spec)
    if resume_from and not has_checkpoint and _same_run(folder / BATCHES / SPEC, spec):
        # The stopped run was allowed into this folder, and may have had yet to clear it.
        return Output(folder, spec, True, plot_format, layout=layout)
    stale = has_checkpoint and LAYOUT in found and layout is None
    if resume_from in found:
        found = []
    if (folder / SPEC).exists() and not _same_run(folder / SPEC, spec):
        if resume_from:
            raise FileExistsError(
                f"{folder / SPEC} is another spec than {spec.path}. To resume, only "
                "`design.max_steps` and `design.target` may differ."
            )
        found.append(SPEC)
    if found and not overwrite:
        resumable = not resume_from and is_unfinished(folder)
        raise FileExistsError(
            f"{folder} already holds {found[0]}. Name another folder, or add --overwrite to "
            f"replace the results{' or --resume to finish that run' if resumable else ''}."
        )
    if stale:
        raise FileExistsError(
            f"{folder / LAYOUT} would no longer show the design if that goes on. Add --layout to "
            "draw it again, or move the file."
        )
    return Output(folder, spec, overwrite, plot_format, resume, layout)


def is_unfinished(folder: Path) -> bool:
    """Whether the folder holds a run that --resume could finish."""
    begun = any((folder / name).exists() for name in (CHECKPOINT, SWEEP))
    return (begun and not (folder / SUMMARY).exists()) or (folder / BATCHES / SPEC).exists()


def require_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to. It leaves nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        kind = "a file" if nearest.exists() else "a broken link"
        raise NotADirectoryError(f"{nearest} is {kind}. Give --out a folder.")
    try:
        folder.exists()  # Raises for a name that is too long.
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(
            f"Nothing can be written to {folder}: {error.strerror}. Give --out another folder."
        ) from None


def _same_run(path: Path, spec: Spec) -> bool:
    def essence(tables: Tables) -> Tables:
        free = {"max_steps": 0, "target": None}
        design = tables.design and tables.design.model_copy(update=free)
        return tables.model_copy(update={"design": design})

    try:
        return essence(load_spec(path).tables) == essence(spec.tables)
    except (ValueError, OSError):
        return False
