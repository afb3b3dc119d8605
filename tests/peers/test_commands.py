"""From CSV files to a what-if, on the command line."""

import pandas as pd
import pytest
from click.testing import CliRunner

import sdcm_dask as sdcm
from sdcm_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
FIT = (
    "fit nodes.csv edges.csv --id household --label took_loan --fixed-effects village --directed --out model"
)


def run(line):
    return CliRunner().invoke(main, line.split())


@pytest.mark.parametrize(
    ("periods", "flags"), [(None, "--cluster village --contextual"), (4, "--period month --adoption")]
)
def test_a_fit_a_what_if_and_a_placebo(periods, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = sdcm.datasets.peer_choices(6, periods=periods)
    data.nodes.to_csv("nodes.csv", index=False)
    data.edges.to_csv("edges.csv", index=False)
    data.nodes[["household"]].head(30).to_csv("ids.csv", index=False)
    fitted = run(f"{FIT} --model peers {flags}")
    assert fitted.exit_code == 0 and "those whom a node names" in fitted.output
    for _ in range(2):  # The second replaces the first.
        asked = run("what-if model --ids-from ids.csv --set leader=1 --out change")
        assert asked.exit_code == 0 and "hidden trait" in asked.output
    expected = sdcm.load_model("model").what_if(range(30), features={"leader": 1})["change"]
    assert pd.read_csv("change/what_if.csv")["change"].tail(3).tolist() == pytest.approx(expected.tolist())
    assert pd.read_parquet("change/changes.parquet")["change"].sum() == pytest.approx(expected[2])
    assert "reversed ties" in run("placebo model").output
    assert run("score model nodes.csv edges.csv --out scores").exit_code == 0
    assert "give one of --ids" in run("what-if model --choice 1").output
    assert ("The best targets" in run("what-if model --best 3 --choice 1 --no-intervals").output) == (
        periods is None
    )
