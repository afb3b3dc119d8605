"""Rules of the layout that import-linter cannot state."""

import ast
import subprocess
import sys
from collections import Counter

from tests.helpers import ROOT

MODULES = [path for path in (ROOT / "sdcm_dask").rglob("*.py") if path.name != "__init__.py"]


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in MODULES]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_workers_load_neither_scikit_learn_nor_matplotlib():
    with_tasks = [
        "fitting.fit",
        "preparing.prepare",
        "graph.links.accounts",
        "models.scoring",
        "models.explanation",
    ]
    with_tasks += ["nightly.review", "report.held_out", "report.subgraph", "report.communities"]
    imports = "".join(f"import sdcm_dask.{name}\n" for name in with_tasks)
    script = f"{imports}import sys\nprint(sorted({{'sklearn', 'matplotlib'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
