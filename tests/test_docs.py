import inspect
import json
import re
import shlex
import warnings
from pathlib import Path
from typing import get_type_hints

import jax
import pytest
import typer.main

import diffchain as dc
from diffchain.cli.commands import app
from diffchain.spec.load import parse_spec

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("[CR]*.md")), *sorted(DOCS.rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
NUMBER = re.compile(r"-?\d+(?:\.(\d*))?(?:e([-+]?\d+))?")


def text_of(page):
    return page.read_text("utf-8")


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.S | re.M)
    return [block for page in PAGES for block in pattern.findall(text_of(page))]


def examples(page):
    """Each block of Python, and the block of text right below it, which is what it prints."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, text_of(page), re.S | re.M)


def agrees(shown, printed):
    """The same words and numbers. Another machine may round a last decimal the other way."""
    words = ("".join(NUMBER.sub("#", text).split()) for text in (shown, printed))
    if len(set(words)) > 1:
        return False
    for ours, theirs in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True):
        unit = 10.0 ** (int(ours[2] or 0) - len(ours[1])) if ours[1] else 0
        if abs(float(ours[0]) - float(theirs[0])) > 1.01 * unit:
            return False
    return True


def test_an_output_may_differ_in_its_last_decimal_only():
    assert agrees("R [0.132 4.9e-09] 3", "R [ 0.133  4.8e-09] 3\n")
    wrong = "R 0.134 4.9e-09 3", "R 0.132 4.9e-08 3", "R 0.132 4.9e-09 4", "R nan 4.9e-09 3", ""
    assert not [printed for printed in wrong if agrees("R 0.132 4.9e-09 3", printed)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run examples as a new script would. In this process they share what is compiled."""

    def run(pairs):
        names = {}
        for code, shown in pairs:
            with warnings.catch_warnings(), jax.numpy_rank_promotion("allow"):
                warnings.simplefilter("error", dc.PrecisionWarning)
                exec(code, names)
            printed = capsys.readouterr().out
            assert agrees(shown, printed), f"{code}\nprints\n\n{printed}"

    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield run
    jax.config.update("jax_enable_x64", True)


def with_examples():
    for page in filter(examples, PAGES):
        long = page.stem in ("cells", "disks", "taper", "quality", "substrate")
        marks = [pytest.mark.exhaustive] * long
        yield pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(with_examples()))
def test_the_examples_of_a_page_print_what_it_shows(page, run):
    run(examples(page))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_readme_s_example_has_converged(run):
    ((code, shown),) = examples(ROOT / "README.md")
    assert "lmax=8" in code
    run([(code.replace("lmax=8", "lmax=12"), shown)])


def test_the_specs_in_the_manual_are_valid():
    assert blocks("toml") and all(parse_spec(example) for example in blocks("toml"))


def test_the_commands_in_the_manual_exist():
    commands = typer.main.get_command(app).commands
    lines = re.findall(r"^(?:\w+ )?diffchain (.*)", "".join(blocks("sh")), re.M)
    assert lines
    for name, *words in (shlex.split(line, comments=True) for line in lines):
        options = {option for parameter in commands[name].params for option in parameter.opts}
        assert {word for word in words if word.startswith("-")} <= options
        assert all((ROOT / word).exists() for word in words if word.startswith("experiments/"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_readme_lists_every_page():
    """The table of pages is also the site's navigation."""
    table = text_of(ROOT / "README.md").partition("## Manual")[2]
    names = [page.relative_to(ROOT).as_posix() for page in PAGES + NOTEBOOKS]
    assert [name for name in names if f"({name})" not in table] == ["README.md"]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_a_notebook_is_committed_without_outputs(notebook):
    cells = json.loads(text_of(notebook))["cells"]
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def test_the_gallery_shows_every_spec():
    gallery = text_of(DOCS / "gallery.md")
    for spec in (ROOT / "experiments" / "specs").glob("*.toml"):
        assert f" experiments/specs/{spec.name} --out" in gallery
        assert f"](images/gallery/{spec.stem}.png)" in gallery


def test_the_reference_holds_every_public_name_and_every_kind_of_result():
    pages = "".join(map(text_of, (DOCS / "reference").glob("*.md")))
    listed = re.findall(r"^\.\. auto\w+:: diffchain\.(?:\w+\.)*(\w+)$", pages, re.M)
    functions = filter(inspect.isfunction, (getattr(dc, name) for name in dc.__all__))
    returned = filter(inspect.isclass, (get_type_hints(f).get("return") for f in functions))
    results = {kind.__name__ for kind in returned if kind.__module__.startswith("diffchain.")}
    assert len(listed) == len(set(listed))
    assert not {*dc.__all__, *results, "plot"} - set(listed)
