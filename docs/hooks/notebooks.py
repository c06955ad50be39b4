"""Run the notebooks, and make a page of each. This is also their test.

A run is kept until its notebook, the package, a data file or a library's version changes.
"""

import base64
import hashlib
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbformat import NotebookNode

from diffchain.jobs.process.runtime import quick_compile_flags

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".notebook_cache"
_INPUTS = ("diffchain/**/*.py", "experiments/specs/*.csv")
_LIBRARIES = ("equinox", "jax", "matplotlib", "numpy", "optax")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    paths = sorted((ROOT / "notebooks").glob("*.ipynb"))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        notebooks = list(pool.map(_executed, paths))
    for path, notebook in zip(paths, notebooks, strict=True):
        figures: dict[str, bytes] = {}
        page = "\n\n".join(_markdown(notebook, path.stem, figures))
        for name, content in {f"{path.stem}.md": page, **figures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _digest(path: Path) -> str:
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for file in [path, *(file for pattern in _INPUTS for file in sorted(ROOT.glob(pattern)))]:
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _executed(path: Path) -> NotebookNode:
    kept, digest = CACHE / path.name, _digest(path)
    if kept.exists() and (run := nbformat.read(kept, 4)).metadata.digest == digest:
        return run
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if any(cell.outputs or cell.execution_count for cell in code):
        raise PluginError(f"{path.name} holds outputs. Clear them.")
    get_plugin_logger("notebooks").info(f"Running {path.name}")
    with tempfile.TemporaryDirectory() as scratch:
        environment = {"XLA_FLAGS": quick_compile_flags(), "OPENBLAS_NUM_THREADS": "1"}
        environment |= {**os.environ, "IPYTHONDIR": scratch}
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # Leave the user's cache alone.
        environment.pop("MPLBACKEND", None)
        kernel = AsyncKernelManager(kernel_name="python3", transport="ipc", ip=f"{scratch}/kernel")
        resources = {"metadata": {"path": path.parent}}
        client = NotebookClient(notebook, kernel, timeout=900, resources=resources)
        client.execute(cleanup_kc=True, env=environment)
    for cell in code:
        _check(path, cell)
    notebook.metadata.digest = digest
    CACHE.mkdir(exist_ok=True)
    nbformat.write(notebook, partial := kept.with_suffix(".partial"))
    partial.replace(kept)
    return notebook


def _check(path: Path, cell: NotebookNode) -> None:
    for output in cell.outputs:
        if "Warning" in output.get("text", ""):
            raise PluginError(f"{path.name} warns: {output.text}")
    draws = "plot." in cell.source and "import" not in cell.source
    if draws and not any("image/png" in output.get("data", {}) for output in cell.outputs):
        raise PluginError(f"This cell of {path.name} shows no figure:\n{cell.source}")


def _markdown(notebook: NotebookNode, name: str, figures: dict[str, bytes]) -> Iterator[str]:
    """The paragraphs of the page. Its pictures are added to `figures`."""
    for cell in notebook.cells:
        yield f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source
        outputs = cell.get("outputs", [])
        pictures = [out.data["image/png"] for out in outputs if "image/png" in out.get("data", {})]
        text = "".join(
            out.get("text") or out.data["text/plain"] + "\n"
            for out in outputs
            if "image/png" not in out.get("data", {})
        )
        if text:
            yield f"```text\n{text}```"
        for picture in pictures:
            file = f"{name}-{len(figures) + 1}.png"
            figures[file] = base64.b64decode(picture)
            yield f"![The figure that this code draws]({file})"
