"""Small graphs and models to save, and a one-file kind of folder for the tests of publishing itself."""

from functools import cache

import sdcm_dask as sdcm
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.publish import publishing
from tests.helpers import small_tables

NODES, LINKS = small_tables()
COLUMNS = ["--id", "id", "--label", "y"]
NOTES = Contents("notes.json", ("notes.txt",), ("parts",))


def prepared(nodes=NODES, links=LINKS, **options):
    return sdcm.prepare(nodes, links, id="id", label="y", **options)


def other_graph(**options):
    return prepared(*small_tables(seed=1), **options)


@cache
def fitted():
    """A model that tests only read and save."""
    return sdcm.Logit().fit(prepared(blocks=2))


def table_files(folder):
    NODES.to_parquet(folder / "nodes.parquet")
    LINKS.to_parquet(folder / "edges.parquet")
    return folder / "nodes.parquet", folder / "edges.parquet"


def publish(path, text):
    with publishing(files.resolve(path), NOTES) as folder:
        for name in ("notes.txt", "parts/part-00000.parquet"):
            files.write_text(text, f"{folder}/{name}")
        files.write_json({"format_version": 1, "text": text}, f"{folder}/notes.json")


def published(path):
    """The text that `publish` wrote, once the folder is known to be whole and to hold nothing else."""
    assert sorted(entry.name for entry in path.iterdir()) == ["notes.json", "notes.txt", "parts"]
    text = files.read_json(f"{path}/notes.json")["text"]
    assert (path / "notes.txt").read_text() == (path / "parts" / "part-00000.parquet").read_text() == text
    return text
