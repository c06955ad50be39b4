"""The commands. Each imports its job when it runs, so that --help does not wait for JAX."""

import enum
import gc
import importlib
import os
import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from diffchain import __version__
from diffchain._base.interrupt import INTERRUPTED, unwinding

if TYPE_CHECKING:
    from diffchain.io.results import Result
    from diffchain.spec.tables import Tables

RUN_FAILED, BAD_INPUT = 1, 2
_SHORT_CHAIN, _SHORT_SPECTRUM, _SHORT_BAND = 10_000, 200_000, 50
_SHORT_CAVITY = 12
_BLAS_THREADS = "OPENBLAS_NUM_THREADS"
# Importing and tracing make a million or two of lasting objects. At the usual 700, a sixth of their
# time goes to searching them for garbage. A long job's garbage may hold large arrays.
_OBJECTS_BETWEEN_COLLECTIONS, _IN_A_LONG_JOB = 3_000_000, 200_000

_LESS_MEMORY = (
    "Check the units of the spec's lengths. Then use fewer sites or points, or a lower "
    "`particle.lmax`, or free some memory: on a GPU, each JAX process reserves 75% of it unless "
    "XLA_PYTHON_CLIENT_PREALLOCATE=false."
)

_LAYOUT_HELP = (
    'Write standing cylinders as GDSII, with each chain this long, as in "50 um". For a cavity, '
    "which is finite, give the word whole."
)
_GRID_HELP = "The layout's database unit, in place of 1 nm."

_DEMO_OPENING = """\
Light runs along a chain of silicon spheres, and the chain's end sends a tenth of it back.
JAX differentiates that reflection exactly, and optax tunes two radii until it is gone:
the chain's and the last sphere's. The spheres are real ones, with multipoles up to degree 4.
"""


class Format(enum.StrEnum):
    PNG = "png"
    PDF = "pdf"
    SVG = "svg"


SpecPath = Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The spec to run.")]
Out = Annotated[
    Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the results.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")]
Resume = Annotated[bool, typer.Option("--resume", help="Finish the run that was stopped in DIR.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
PlotFormat = Annotated[Format, typer.Option("--plot-format", help="The file type of the figures.")]
Distributed = Annotated[
    bool,
    typer.Option(
        "--distributed",
        help="Share the work among the tasks of srun or mpirun. Without --coordinator, process "
        "0 listens on all interfaces. There is no authentication: use a trusted network.",
    ),
]
Coordinator = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="Where process 0 listens, without authentication. Optional under srun.",
    ),
]
Processes = Annotated[int | None, typer.Option(min=1, help="The number of processes.")]
ProcessId = Annotated[int | None, typer.Option(min=0, help="This process, from 0.")]


class Launch(NamedTuple):
    """The options that join a command to others. Any one of them asks for that."""

    distributed: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None


app = typer.Typer(
    help="Design and analyse chains of scattering particles. Start with `demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def run() -> None:
    """Parse the arguments, and run the command that they name."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Not every terminal can show β or µ.
    app(prog_name="diffchain")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"diffchain {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: Out,
    overwrite: Overwrite = False,
    resume: Resume = False,
    quiet: Quiet = False,
    plot_format: PlotFormat = Format.PNG,
) -> None:
    """Tune a chain of silicon spheres until its end reflects nothing."""
    if not quiet:
        typer.echo(_DEMO_OPENING, err=True)
    with resources.as_file(resources.files("diffchain.jobs") / "demo.toml") as spec:
        design(spec, out, overwrite, resume, quiet, plot_format)
    typer.echo(f"To try your own: edit {out / 'spec.toml'}, and run `diffchain design` on it.")


def _batch_command(
    job: str, purpose: str, is_short: Callable[["Tables"], bool], *, draws: bool = False
) -> Callable:
    """Register a command whose work can be resumed and shared among hosts. It may draw a layout."""
    length_option = typer.Option(metavar="LENGTH", help=_LAYOUT_HELP, hidden=not draws)
    grid_option = typer.Option(metavar="STEP", help=_GRID_HELP, hidden=not draws)

    def command(
        spec: SpecPath,
        out: Out,
        overwrite: Overwrite = False,
        resume: Resume = False,
        quiet: Quiet = False,
        plot_format: PlotFormat = Format.PNG,
        distributed: Distributed = False,
        coordinator: Coordinator = None,
        processes: Processes = None,
        process_id: ProcessId = None,
        layout: Annotated[str | None, length_option] = None,
        layout_grid: Annotated[str | None, grid_option] = None,
    ) -> None:
        if not draws and (layout, layout_grid) != (None, None):
            raise typer.BadParameter("only `design` and `junction` take --layout and its grid.")
        launch = Launch(distributed, coordinator, processes, process_id)
        drawing = layout, layout_grid
        _run(job, is_short, spec, out, overwrite, resume, quiet, plot_format, launch, drawing)

    return app.command(job, help=purpose)(command)


design = _batch_command(
    "design",
    "Optimize the parameters that the spec varies, and check the result.",
    lambda tables: _is_short_design(tables),
    draws=True,
)
_batch_command(
    "junction",
    "Compute a junction's S-parameters along the band, and write a Touchstone file.",
    lambda tables: tables.band is None or tables.band.points <= _SHORT_BAND,
    draws=True,
)
_batch_command(
    "dispersion", "Map the chain's determinant and find its guided modes.", lambda tables: False
)
_batch_command(
    "response",
    "Compute the dipoles that a source excites, or the cross sections along a [band].",
    lambda tables: _is_short_response(tables),
)


@app.command()
def resonances(
    spec: SpecPath,
    out: Out,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    plot_format: PlotFormat = Format.PNG,
) -> None:
    """List every resonance in a band, with its Q."""
    _run("resonances", _is_short_cavity, spec, out, overwrite, False, quiet, plot_format, Launch())


def _run(
    job: str,
    is_short: Callable[["Tables"], bool],
    spec: Path,
    out: Path,
    overwrite: bool,
    resume: bool,
    quiet: bool,
    plot_format: Format,
    launch: Launch,
    drawing: tuple[str | None, str | None] = (None, None),
) -> None:
    """Run a spec by the function `run_JOB` of the module `jobs.JOB`, and print its summary.

    `drawing` holds the length and the grid of a layout, as they were typed.
    """
    # For small matrices, more threads only spin. NumPy reads this as it is imported, and JAX later.
    if unset := job == "design" and _BLAS_THREADS not in os.environ:
        os.environ[_BLAS_THREADS] = "1"
    if not quiet:  # The imports take seconds.
        typer.echo(f"Reading {spec.name}", err=True)
    with _command(out):
        import jax

        from diffchain.cli.watch import watching
        from diffchain.jobs.layout import Layout
        from diffchain.jobs.output import claim
        from diffchain.jobs.process.hosts import join_hosts, own_output
        from diffchain.jobs.runner import batches_of
        from diffchain.spec.load import load_spec

        loaded = load_spec(spec)
        tables, layout = loaded.tables, Layout.asked(loaded.tables, *drawing)
        # Every process looks at the folder before they meet, and so before the first writes to it.
        output = claim(
            out,
            loaded,
            job,
            overwrite=overwrite,
            resume=resume,
            plot_format=plot_format,
            layout=layout,
        )
        brief = is_short(tables)
        if unset and not (brief and tables.particle.file is None):
            del os.environ[_BLAS_THREADS]
        _start_jax(brief=brief)
        if launch != Launch():
            join_hosts(*launch[1:])
        first = jax.process_index() == 0
        with (
            own_output(output) as output,
            watching(first and not quiet, tables) as watch,
            batches_of(output, watch),
        ):
            module = importlib.import_module(f"diffchain.jobs.{job}")
            result = getattr(module, f"run_{job}")(output, watch)
    if first:
        _print(result, out)


@app.command()
def figures(
    out: Out,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    plot_format: Annotated[
        Format | None, typer.Option("--plot-format", help="One file type, in place of PNG and PDF.")
    ] = None,
) -> None:
    """Draw every figure of the paper."""
    with _command():
        from diffchain.cli.watch import watching
        from diffchain.jobs.output import require_folder
        from diffchain.plot.paper import draw_figures

        require_folder(out)
        _start_jax(brief=True)
        with watching(not quiet) as watch:
            watch.stage("Drawing the paper's figures")
            formats = [plot_format.value] if plot_format else ["png", "pdf"]
            paths = draw_figures(out, overwrite=overwrite, formats=formats)
    typer.echo(f"Wrote {len(paths)} files to {out}: {', '.join(path.name for path in paths)}.")


def _is_short_design(tables: "Tables") -> bool:
    """Whether a design compiles for longer than it runs: it has few cases, or takes few steps."""
    from diffchain.spec.parameters import method_name

    if (table := tables.design) is None:
        return True
    if table.goal.device == "cavity":
        return _is_short_cavity(tables)
    robust = tables.errors and tables.errors.use == "design"
    crawls = tables.band and method_name(tables, table) not in (None, "gauss_newton")
    return not (tables.map or table.starts > 1 or robust or crawls)


def _is_short_response(tables: "Tables") -> bool:
    sites, points = tables.response.sites, tables.band.points if tables.band else 1
    return sites <= _SHORT_CHAIN and sites * points <= _SHORT_SPECTRUM


def _is_short_cavity(tables: "Tables") -> bool:
    return tables.resonances is None or (tables.resonances.sites or 1) <= _SHORT_CAVITY


def _start_jax(*, brief: bool) -> None:
    from diffchain.jobs.process import runtime

    if not brief and gc.get_threshold()[0] == _OBJECTS_BETWEEN_COLLECTIONS:
        gc.set_threshold(_IN_A_LONG_JOB)
    runtime.start_jax(brief=brief)


@contextmanager
def _command(resumable: Path | None = None) -> Iterator[None]:
    """Turn what the user can mend into a message and an exit code.

    `resumable` is the folder of a command that has --resume.
    """
    from diffchain._base.memory import shortage
    from diffchain.jobs.output import is_unfinished
    from diffchain.status import SolverError

    shown: set[str] = set()

    def show_warning(
        message: Warning | str, category: type[Warning], *_: object, **__: object
    ) -> None:
        # A deprecation is between two libraries.
        if not (issubclass(category, DeprecationWarning) or str(message) in shown):
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with unwinding(), warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    except Exception as error:
        if words := shortage(error):
            message = f"{words} {_LESS_MEMORY}"
        elif isinstance(error, ValueError | OSError | SolverError | NotImplementedError):
            message = str(error).replace("overwrite=True", "--overwrite")
            message = message.replace("ask to overwrite", "add --overwrite")
        else:
            raise
        typer.echo(f"Error: {message}", err=True)
        raise typer.Exit(RUN_FAILED if isinstance(error, SolverError) else BAD_INPUT) from None
    except KeyboardInterrupt:
        advice = " To go on, repeat the command with --resume and without --overwrite."
        typer.echo(
            f"Interrupted.{advice if resumable and is_unfinished(resumable) else ''}", err=True
        )
        raise typer.Exit(INTERRUPTED) from None


def _wrapped(line: str) -> str:
    """The line, wrapped on a terminal. In a log it stays whole, so that it can be searched for."""
    if not sys.stdout.isatty():
        return line
    width = max(40, shutil.get_terminal_size().columns)
    return textwrap.fill(
        line, width, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
    )


def _print(result: "Result", out: Path) -> None:
    from diffchain.cli.layout import describe_layout
    from diffchain.cli.summary import describe

    summary = result.summary
    files = f"Wrote to {out}: {', '.join(summary['files'])}."
    for line in (*describe(summary), *describe_layout(summary), files):
        typer.echo(_wrapped(line))
    if summary["status"] == "failed":
        raise typer.Exit(RUN_FAILED)
