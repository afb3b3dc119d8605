"""Reading the config, and what is said about a wrong one."""

import re

import pytest

from sdcm_dask import InputError
from sdcm_dask.nightly.config import LINK_KEYS, SECTION_KEYS, TOP_KEYS, read_config
from sdcm_dask.nightly.job import run_nightly
from tests.nightly.nights import ROOT

SMALLEST = """
out = "out"
[accounts]
table = "../accounts.csv"
id = "id"
label = "y"
[links.device]
table = ["a.csv", "memory://b.csv"]
"""


def test_paths_start_at_the_file_and_defaults_are_filled_in(tmp_path):
    path = tmp_path / "jobs" / "n.toml"
    path.parent.mkdir()
    path.write_text("seed = 3" + SMALLEST + '[model]\nname = "lcgr"\nclasses = 3', encoding="utf-8-sig")
    config = read_config(path)
    assert (config.out, config.accounts) == (f"{path.parent}/out", f"{tmp_path}/accounts.csv")
    assert config.links["device"]["table"] == [f"{path.parent}/a.csv", "memory://b.csv"]
    assert (config.keep, config.gate.min_roc_auc, config.links["device"]["id"]) == (7, 0.65, "id")
    assert (type(config.model).__name__, config.model.classes, config.model.seed) == ("LCGR", 3, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kepe = 3" + SMALLEST, "'kepe'. Did you mean 'keep'"),
        (
            SMALLEST.replace("label", "lable"),
            r"n.toml: \[accounts\] .* 'lable'. Did you mean 'label'",
        ),
        (SMALLEST.replace("[accounts]", "[acounts]"), "Did you mean 'accounts'"),
        (SMALLEST + "wieght = 2", r"\[links.device\].*Did you mean 'weight'"),
        (SMALLEST + "[gate]\nmin_auc = 0.7", "Did you mean 'min_roc_auc'"),
        (SMALLEST + "[gate]\nkeep = 3", "belongs at the top"),
        (SMALLEST + "[gate]\nmax_shrink = 10", "max_shrink = 10, which must be a number from 0 to 1"),
        (SMALLEST + "[gate]\nmax_growth = nan", "max_growth = nan"),
        (SMALLEST + "[review]\nsize = true", "must be a whole number"),
        (SMALLEST + "[model]\nlamda = 1", "Did you mean 'lam'"),
        (SMALLEST + "[model]\ncoupling = 3", "belongs with name = 'lcgr'"),
        (SMALLEST + "[model]\nlam = -1", r"\[model\].*lam"),
        (SMALLEST + '[model]\nname = "forest"', "must be one of .*'llgr'"),
        (SMALLEST + '[edges]\ntable = "e.csv"', "not both"),
        (SMALLEST.partition("[links")[0], r"needs either \[links.KIND\]"),
        (SMALLEST.replace("[links.device]", "[links]"), "belongs under each kind"),
        (SMALLEST.replace('id = "id"', 'id = "Rank"'), "a column of the review list"),
        (SMALLEST.replace('out = "out"', ""), "lacks the key 'out'"),
        (SMALLEST + '[cluster]\nscheduler = "x"\nworkers = 2', "leave out `workers`"),
        ("keep = 0" + SMALLEST + "cap = 1", "(?s)2 problems.*keep = 0.*cap = 1"),
        (SMALLEST + "cap 3", "n.toml is not TOML.*line 9"),
    ],
)
def test_a_wrong_config_is_explained_before_anything_is_written(tmp_path, text, message):
    (tmp_path / "n.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        run_nightly(tmp_path / "n.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["n.toml"]


def test_a_missing_config_is_explained(tmp_path):
    with pytest.raises(InputError, match="n.toml cannot be read"):
        run_nightly(tmp_path / "n.toml")


def test_the_docs_name_every_key():
    words = set(
        re.findall(
            r"`\[?(\w+)",
            "".join((ROOT / f"docs/reference/{page}.md").read_text() for page in ("nightly", "gate")),
        )
    )
    assert {key for keys in (TOP_KEYS, LINK_KEYS, *SECTION_KEYS.values()) for key in keys} <= words
