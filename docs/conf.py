"""The site's settings, for Sphinx. `make docs` builds it.

The source folder is the repository's root, so that a link serves the site and the repository alike.
"""

import hashlib
import os
import re
from functools import partialmethod
from importlib.metadata import version as version_of
from pathlib import Path
from tempfile import TemporaryDirectory

from docutils import nodes
from jupyter_client import AsyncKernelManager
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger

import diffchain
from diffchain.jobs.process.runtime import quick_compile_flags

ROOT = Path(__file__).parents[1]

project, release = "diffchain", diffchain.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "C*.md", "docs/**", "notebooks/*", "experiments/specs/*.toml"]
exclude_patterns = [".*"]
source_suffix = {".toml": "myst-nb"}
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only.

html_theme = "furo"
html_css_files = ["site.css"]
html_static_path = ["site.css"]
html_title = f"{project} {release}"
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"

autodoc_default_options = {"members": True, "member-order": "bysource", "show-inheritance": True}
autodoc_typehints = "none"  # At run time, an alias such as RealArray is a union many lines long.
napoleon_use_ivar = True
napoleon_attr_annotations = napoleon_numpy_docstring = False
toc_object_entries_show_parents = "hide"

# Running the notebooks is their test. A run is kept until its code or what it uses changes.
digest = hashlib.sha256()
for library in ("equinox", "jax", "matplotlib", "numpy", "optax"):
    digest.update(version_of(library).encode())
for file in sorted([*ROOT.glob("diffchain/**/*.py"), *ROOT.glob("experiments/specs/*.csv")]):
    digest.update(file.read_bytes())
nb_execution_mode = "cache"
nb_execution_cache_path = str(ROOT / ".site_cache" / "notebooks" / digest.hexdigest()[:16])
nb_execution_timeout = 900
nb_execution_show_tb = nb_merge_streams = True
nb_output_stderr = "warn"

os.environ.setdefault("XLA_FLAGS", quick_compile_flags())
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("MPLBACKEND", None)
# Leave the user's caches alone, and open no port for a notebook's kernel.
scratch = TemporaryDirectory()
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
os.environ["IPYTHONDIR"] = os.environ["MPLCONFIGDIR"] = scratch.name
socket = {"transport": "ipc", "ip": f"{scratch.name}/kernel"}
AsyncKernelManager.__init__ = partialmethod(AsyncKernelManager.__init__, **socket)


def complete_page(app, name, source):
    """Make the navigation of the README's table of pages, and a page of each spec."""
    if name == root_doc:
        for caption, row in re.findall(r"(?m)^\| (\w+) \| (\[.*)", source[0]):
            pages = "\n".join(re.findall(r"\]\((.*?)\)", row))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"
    elif name.startswith("experiments/"):
        source[0] = f"---\norphan: true\n---\n# {Path(name).name}.toml\n```toml\n{source[0]}```"


def check_figures(app, page):
    """Warn of a notebook's cell that plots and shows no figure."""
    for cell in page.findall(nodes.container):
        code = cell[0].astext() if "cell" in cell["classes"] else ""
        if "plot." in code and "import" not in code and not cell.next_node(nodes.image):
            getLogger(__name__).warning("This cell shows no figure.", location=cell)


def convert_docstring(app, what, name, thing, options, lines):
    """Turn a docstring's Markdown into reStructuredText, and give each status its message."""
    text = "\n".join(lines)
    if thing is diffchain.Status:
        text += "".join(f"\n- `{each.name} = {each.value}`: {each.message}" for each in thing)
    prose, heading, example = text.partition("\nExample:\n")
    prose = re.sub(r"(`[^`]+`)|[|*]", lambda match: match[1] or "\\" + match[0], prose)
    prose = re.sub(r"`([^`]+)`", r"\\ ``\1``\\ ", prose)  # Code may touch a letter or a sign.
    prose = re.sub(r"``([A-Z]\w+)``", r":class:`.\1`", prose).replace("\\ \n", "\n")
    # Napoleon takes what stands before the first colon for a type, so give it an empty one.
    prose = prose.replace("Returns:\n    ", "Returns:\n    : ")
    if prose and what in ("attribute", "property"):
        prose = ": " + prose
    lines[:] = (prose + heading + example).split("\n")


def write_mathml(writer, node):
    """Write an equation as MathML, which browsers draw with no script and no network."""
    inline = isinstance(node, nodes.math)
    markup = convert(node.astext().strip(), display="inline" if inline else "block")
    # The converter passes on what it does not know, as text.
    if unknown := re.search(r"\\[A-Za-z]+|>&(amp;)?<", markup):
        getLogger(__name__).warning(f"MathML cannot show {unknown[0]}", location=node)
    writer.body.append(markup if inline else f'<div class="math">{markup}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("doctree-read", check_figures)
    app.connect("autodoc-process-docstring", convert_docstring, priority=400)  # Before napoleon.
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
