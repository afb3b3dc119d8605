"""The paper's experiments."""

from functools import partial

import pytest

from pipelines import reproduce_paper as paper
from sdcm_dask.datasets import paper_connectivity, paper_preferences

SOCIAL = {name: paper.MODELS[name] for name in ("LLGR", "LCGR")}


def means(results):
    return 100 * results.groupby("model")["accuracy"].mean()


@pytest.mark.validate
def test_the_first_table_shows_ours_beside_the_papers(monkeypatch, capsys):
    monkeypatch.setattr(paper, "BETAS", paper.BETAS[:1])
    paper.main(["--tables", "connectivity", "--repeats", "2"])
    rows = (line.partition("+/-") for line in capsys.readouterr().out.splitlines() if line.endswith("]"))
    cells = {head.rsplit(maxsplit=1)[0]: (head.split()[-1], tail.split()[-1]) for head, _, tail in rows}
    assert float(cells["Logit"][0]) < 85
    assert min(float(cells[name][0]) for name in SOCIAL) >= 95
    assert [cells[name][1] for name in paper.MODELS] == ["[62]", "[62]", "[80]", "[88]", "[88]"]


def test_absent_data_is_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SDCM_DATA", str(tmp_path))
    paper.main(["--tables", "glasgow"])
    assert "Skipped: the Glasgow study is absent" in capsys.readouterr().out


@pytest.mark.validate
@pytest.mark.parametrize("beta", [beta for beta in paper.BETAS if beta <= 1e-2])
def test_first_design(beta):
    accuracy = means(paper.synthetic(partial(paper_connectivity, beta), models=SOCIAL))
    assert accuracy[list(SOCIAL)].min() >= 95


@pytest.mark.validate
def test_second_design():
    accuracy = means(paper.synthetic(partial(paper_preferences, 10), models=SOCIAL))
    assert accuracy[list(SOCIAL)].min() >= 95


@pytest.mark.validate
def test_second_design_with_zero_mean_needs_the_classes():
    accuracy = means(paper.synthetic(partial(paper_preferences, 10, True), models=SOCIAL))
    assert accuracy["LCGR"] >= 85
    assert accuracy["LLGR"] == pytest.approx(50, abs=7)  # Three standard errors of 500 coin flips.


@pytest.mark.validate
def test_glasgow_1997(public):
    accuracy = means(paper.glasgow(public("glasgow_1997")[0].parent, models=SOCIAL))
    assert accuracy["LLGR"] >= 75
    assert accuracy["LCGR"] >= 74
