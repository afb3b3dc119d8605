"""The docs' examples run, and their links lead somewhere."""

import re
import shutil

import matplotlib
import pytest

import sdcm_dask as sdcm
from benchmarks.public_data import find
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    for name in re.findall(r"SDCM_DATA'\]}/(\w+)", page.read_text()):
        if (public := find(name)) is None:
            pytest.skip("The public data is absent.")
        monkeypatch.setenv("SDCM_DATA", str(public.parent.resolve()))
    for folder in ("data_samples", "pipelines"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    config = (
        tmp_path / "pipelines/nightly.toml"
    )  # `make validate` runs it with its own model, which takes longer.
    config.write_text(config.read_text().replace('"boosted"', '"llgr"'))
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "__main__"})
    printed = " ".join(capsys.readouterr().out.split())
    for shown in re.findall(r"^```text\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        # Another processor may round a last digit the other way.
        pieces = re.split(r"(\d\.\d{3})", " ".join(shown.split()))
        found = re.search(r"(\d\.\d{3})".join(map(re.escape, pieces[::2])), printed)
        assert found, printed
        assert list(map(float, found.groups())) == pytest.approx(list(map(float, pieces[1::2])), abs=0.0015)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in headings]


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [
        name for name in sdcm.__all__ if not re.search(rf"`{name}\b", text) or not getattr(sdcm, name)
    ] == []
