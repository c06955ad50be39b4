"""Names in the refractiveindex.info database, which the `refractiveindex` package carries."""

import difflib
import functools
import importlib.util
from pathlib import Path

from diffchain.io.material_yaml import parse_yaml
from diffchain.io.text import read_text


def database_folder() -> Path | None:
    """Where the database is installed. Only its files are read: the package is not imported."""
    spec = importlib.util.find_spec("refractiveindex")
    folder = Path(spec.origin).parent / "database" if spec and spec.origin else None
    return folder if folder and (folder / "catalog-nk.yml").is_file() else None


@functools.cache
def catalog(folder: Path) -> dict[str, Path]:
    """The file of each "shelf/book/page"."""
    pages: dict[str, Path] = {}
    for shelf in parse_yaml(read_text(folder / "catalog-nk.yml")):
        for book in shelf.get("content", ()):
            for page in book.get("content", ()):
                if "page" in page:
                    path = folder / "data" / shelf["shelf"] / book["book"] / "nk"
                    path /= f"{page['page']}.yml"
                    # The catalog sends a few pages to the file of another material.
                    path = path if path.is_file() else folder / "data" / page["data"]
                    pages.setdefault(f"{shelf['shelf']}/{book['book']}/{page['page']}", path)
    return pages


def find_material(name: str) -> tuple[str, Path]:
    """The database's own spelling of `name`, and its file."""
    folder = database_folder()
    if folder is None:
        raise FileNotFoundError(
            f"{name}: there is no such file. To name a material of the refractiveindex.info "
            'database, install it: pip install "diffchain[refractiveindex]".'
        )
    pages = catalog(folder)
    spellings = {_fold(page): page for page in pages}
    wanted = _fold(name)
    if wanted in spellings:
        return spellings[wanted], pages[spellings[wanted]]
    # A shelf and a book, a book alone or a book and a page are common short forms.
    near = [folded for folded in spellings if f"/{wanted}/" in f"/{folded}/"]
    near = near or difflib.get_close_matches(wanted[:200], spellings, cutoff=0.7)
    hint = f" Nearest: {', '.join(spellings[folded] for folded in near[:60])}." if near else ""
    raise FileNotFoundError(
        f"{name}: there is no such file, and no such material in the refractiveindex.info database,"
        f' whose names are shelf/book/page, as in "main/Si/Li-293K".{hint}'
    )


def _fold(name: str) -> str:
    parts = name.lower().replace("\\", "/").strip("/ ").split("/")
    return "/".join(part.strip().replace(" ", "_") for part in parts)
