"""Where a `Boosted` model keeps its trees, and the graph's columns that explain its scores."""

from sdcm_dask.runtime.formats.parquet import part_name
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format

TREES = "trees"
FOLDS = 5
GRAPH_TREES, FEATURE_TREES = "graph", "features"
TREE_FORMAT = Format("folder of trees", "trees.json", 1)
_COLUMNS = "columns.parquet"


def tree_name(member: str, fold: int) -> str:
    return f"{member}-{fold}.txt"


TREE_CONTENTS = Contents(
    TREE_FORMAT.manifest,
    tuple(tree_name(member, fold) for member in (GRAPH_TREES, FEATURE_TREES) for fold in range(FOLDS)),
    (_COLUMNS,),
)


def column_parts(folder: str, blocks: int) -> list[str]:
    return [f"{folder}/{TREES}/{_COLUMNS}/{part_name(block)}" for block in range(blocks)]
