"""Small graphs, and the LLGR objective written out plainly, which the package is tested against."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sdcm_dask.cli import main

ROOT = Path(__file__).parent.parent
SAMPLE = [str(ROOT / "data_samples" / "accounts" / f"{name}.parquet") for name in ("nodes", "edges")]
SAMPLE_COLUMNS = ["--id", "account_id", "--label", "is_fraud"]


def small_tables(nodes=120, edges=400, seed=0, labeled=0.8):
    """Groups of about 20 nodes with their own offsets; the last tenth of the nodes have no edges."""
    rng = np.random.default_rng(seed)
    linked = nodes - nodes // 10
    src = rng.integers(linked, size=edges)
    near = np.minimum(src // 20 * 20 + rng.integers(20, size=edges), linked - 1)
    dst = np.where(rng.random(edges) < 0.85, near, rng.integers(linked, size=edges))
    links = pd.DataFrame({"src": np.minimum(src, dst), "dst": np.maximum(src, dst)}).drop_duplicates()
    links = links[links["src"] != links["dst"]].reset_index(drop=True)
    links["w"] = rng.uniform(0.2, 3, len(links))
    table = pd.DataFrame({"id": np.arange(nodes), "a": rng.normal(5, 2, nodes), "b": rng.normal(size=nodes)})
    eta = 0.5 * (table["a"] - 5) - table["b"] + rng.normal(size=nodes // 20 + 1)[table["id"] // 20]
    table["y"] = (rng.logistic(size=nodes) < eta).astype(float).where(rng.random(nodes) < labeled)
    table.loc[:1, "y"] = [0.0, 1.0]
    return table, links


def adjacency(nodes, links, weight=None):
    src, dst = (pd.Index(nodes["id"]).get_indexer(links[end]) for end in ("src", "dst"))
    values = links[weight] if weight else np.ones(len(links))
    upper = sparse.csr_array((values, (src, dst)), shape=(len(nodes), len(nodes)))
    return upper + upper.T


def edge_weights(matrix, normalize=True):
    """a_ij."""
    if not normalize:
        return matrix
    root = sparse.diags_array(1 / np.sqrt(np.maximum(np.diff(matrix.indptr), 1)))
    return root @ matrix @ root / matrix.data.mean()


def offset_penalty(matrix, lam=0.1, gamma=0.001, kappa=0.5, normalize=True, within=None):
    """The matrix P of the penalty b'Pb. `within` multiplies each edge by a number for each of its ends."""
    component = connected_components(matrix)[1]
    a = edge_weights(matrix, normalize)
    if within is not None:
        a = sparse.diags_array(within) @ a @ sparse.diags_array(within)
    ridge = gamma + kappa / np.bincount(component)[component]
    return (sparse.diags_array(lam * a.sum(1) + ridge) - lam * a).toarray()


def scores_of(model, *tables, **options):
    scores = model.predict_proba(*tables, **options).compute()
    return scores.set_index(scores.columns[0]).sort_index()


def sdcm_here(*arguments):
    """Run the command in this process, and check that it has every flag that its messages advise."""
    run = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    if (command := main.commands.get(str(arguments[0]))) and "Usage:" not in run.output:
        flags = {flag for one in command.params for flag in one.opts + one.secondary_opts}
        # Text in backticks may be about another command.
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", re.sub("`.*?`", "", run.stderr))) <= flags, (
            run.stderr
        )
    return run


def sdcm_process(*arguments, **options):
    command = [sys.executable, "-m", "sdcm_dask", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def folder_bytes(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def stored_nodes(graph):
    return pd.concat(map(pd.read_parquet, graph._store.parts("nodes")), ignore_index=True)
