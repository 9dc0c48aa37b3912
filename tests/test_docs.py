"""The manual stays true: its examples run and print what it shows, and its lists are whole."""

import re

import pytest

import stoichjax as sj
from examples import differences, figures_of, run_examples, tolerance_of
from stoichjax.cli.main import COMMANDS
from support import ROOT

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in (README, *PAGES) if "```" in text_of(page)], ids=name_of)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed in run_examples(page):
        advice = f"If this output is right, run: python tests/examples.py {name_of(page)}\n\n{printed}"
        assert differences(block["text"], printed, tolerance_of(block)) == [], advice
    if page.parent.name == "tutorials":
        assert [drawn for drawn in figures_of(page).values() if not drawn.exists()] == []


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("b   0.3512\nstable in 9 jars. 40 of 48 independent searches", True),
        ("b 0.36 stable in 9 jars. 8 of 8 independent searches", False),
        ("b -0.3507 stable in 9 jars. 8 of 8 independent searches", False),
        ("b 0.3507 unstable in 9 jars. 8 of 8 independent searches", False),
        ("b 0.3507 stable in 8 jars. 8 of 8 independent searches", False),
        ("b 0.3507 stable in 9 jars. 8 of 8 independent searches 2", False),
        ("b 0.3507", False),
    ],
)
def test_outputs_may_differ_only_in_spacing_rounding_and_chance(printed, same):
    assert (differences("b 0.3507 stable in 9 jars. 8 of 8 independent searches", printed, 0.01) == []) is same


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in (README, ROOT / "data" / "README.md", *PAGES):
        for file, anchor in re.findall(r"\]\(([^)#:\s]*)(?:#([\w-]+))?\)", text_of(page)):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append((name_of(page), file, anchor))
    assert broken == []


@pytest.mark.parametrize("contents", ["README.md", "mkdocs.yml"])
def test_the_contents_list_every_page(contents):
    listed = re.findall(r"(?:\(docs/|[-:] )([\w/-]+\.md)", text_of(ROOT / contents))
    assert {page.relative_to(ROOT / "docs").as_posix() for page in PAGES} - set(listed) == set()


@pytest.mark.parametrize(("page", "names"), [("commands.md", COMMANDS), ("python.md", sj.__all__)])
def test_the_reference_names_the_whole_interface(page, names):
    text = text_of(ROOT / "docs" / "reference" / page)
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {sj.__version__}\n" in text_of(ROOT / "CITATION.cff")
