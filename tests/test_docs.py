"""The manual's examples give what they show, and its links lead somewhere."""

import re
import shutil

import matplotlib
import pytest

import sdcm_dask as sdcm
from benchmarks.public_data import find
from tests.helpers import ROOT
from tests.manual import assert_shown, blocks, follow

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
GUIDES = sorted(DOCS.glob("guides/*.md"))
# The other pages' examples repeat what the tests of their subjects do.
WITH_EXAMPLES = [
    page if page.parent == ROOT else pytest.param(page, marks=pytest.mark.validate)
    for page in PAGES
    if blocks(page, "python") and page not in GUIDES
]
pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", GUIDES, ids=name_of)
def test_a_guide_gives_its_results_in_an_empty_folder(page, tmp_path, monkeypatch, capsys):
    for name in re.findall(r"SDCM_DATA'\]}/(\w+)", page.read_text()):
        if (public := find(name)) is None:
            pytest.skip("The public data is absent.")
        monkeypatch.setenv("SDCM_DATA", str(public.parent.resolve()))
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    follow(page, with_commands=True)
    assert blocks(page, "text")
    assert_shown(page, capsys.readouterr().out)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name_of)
def test_examples_run_in_a_checkout(page, tmp_path, monkeypatch, capsys):
    for folder in ("data_samples", "pipelines"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    follow(page, with_commands=False)
    assert_shown(page, capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in headings]


def test_every_page_is_in_the_contents():
    contents = (DOCS / "index.md").read_text()
    pages = [page.relative_to(DOCS).as_posix() for page in PAGES[1:]]
    assert [page for page in pages if f"]({page})" not in contents] == ["index.md"]


def test_every_public_name_is_documented():
    text = (DOCS / "reference" / "api.md").read_text()
    assert [
        name for name in sdcm.__all__ if not re.search(rf"`{name}\b", text) or not getattr(sdcm, name)
    ] == []
