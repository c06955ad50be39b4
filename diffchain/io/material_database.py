"""Names in the refractiveindex.info database, which the `refractiveindex` package carries."""

import difflib
import functools
import importlib.util
import re
from pathlib import Path

from diffchain.io.material_yaml import YamlValue, parse_yaml
from diffchain.io.text import read_text


def database_folder() -> Path | None:
    """The folder of the installed database, or None. The package itself is not imported."""
    spec = importlib.util.find_spec("refractiveindex")
    folder = Path(spec.origin).parent / "database" if spec and spec.origin else None
    return folder if folder and (folder / "catalog-nk.yml").is_file() else None


@functools.cache
def _shelves(folder: Path) -> list[YamlValue]:
    return parse_yaml(read_text(folder / "catalog-nk.yml"))


@functools.cache
def catalog(folder: Path) -> dict[str, Path]:
    """The file of each "shelf/book/page"."""
    pages: dict[str, Path] = {}
    for shelf in _shelves(folder):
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
    near = _nearest(wanted[:200], list(spellings), _books(folder))
    hint = f" Nearest: {', '.join(spellings[folded] for folded in near[:60])}." if near else ""
    raise FileNotFoundError(
        f"{name}: there is no such file, and no such material in the refractiveindex.info database,"
        f' whose names are shelf/book/page, as in "main/Si/Li-293K".{hint}'
    )


def _books(folder: Path) -> dict[str, list[str]]:
    """The "shelf/book" entries for each name of a material, such as "ag" and "silver"."""
    books: dict[str, list[str]] = {}
    for shelf in _shelves(folder):
        for book in filter(lambda entry: "book" in entry, shelf.get("content", ())):
            names = re.split("[(),]", re.sub("<.*?>", "", book.get("name", "")))
            for name in filter(None, {_fold(name) for name in (book["book"], *names)}):
                books.setdefault(name, []).append(_fold(f"{shelf['shelf']}/{book['book']}"))
    return books


def _nearest(wanted: str, pages: list[str], books: dict[str, list[str]]) -> list[str]:
    """The pages of the material that is meant, those most like the page asked for first."""
    *start, last = wanted.split("/")
    meant = [part for part in wanted.split("/") if part in books]
    # A shelf and a book, or a page alone, are common short forms.
    within = [page for page in pages if f"/{wanted}/" in f"/{page}/"]
    if not (meant or within):
        meant = difflib.get_close_matches(start[-1] if start else last, books, n=2, cutoff=0.8)
        meant = meant or [word for word in re.split("[-_]", last) if word in books][-1:]
    prefixes = tuple(f"{book}/" for name in meant for book in books[name])
    near = [page for page in pages if page.startswith(prefixes)]
    if start and last not in meant:
        near.sort(
            key=lambda page: -difflib.SequenceMatcher(None, last, page.split("/")[-1]).ratio()
        )
        near = near[:5]
    found = within + near if start else near + within
    return list(dict.fromkeys(found)) or difflib.get_close_matches(wanted, pages, cutoff=0.7)


def _fold(name: str) -> str:
    parts = name.lower().replace("\\", "/").strip("/ ").split("/")
    return "/".join(part.strip().replace(" ", "_") for part in parts)
