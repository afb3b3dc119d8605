"""Publish a result as a folder."""

import os
from contextlib import nullcontext
from dataclasses import replace

from sdcm_dask.graph.store import MANIFEST as GRAPH_MANIFEST
from sdcm_dask.graph.store import Store
from sdcm_dask.methods import read_result
from sdcm_dask.report.page import write_report
from sdcm_dask.results.result import CONTENTS, GRAPH, REPORT, Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.publish import publishing


def is_graph_of(folder: str, store_path: str) -> bool:
    """Whether a store is the one inside a model's folder."""
    inside = f"{folder}/{GRAPH}"
    return (
        os.path.realpath(inside) == os.path.realpath(store_path)
        if files.is_local(folder)
        else inside == store_path
    )


def save_result(result: Result, path: files.PathLike) -> Result:
    """Returns the result as it stands afterwards."""
    result.witness.check()
    target, store = files.resolve(path), result.find_store()
    inside = store is not None and is_graph_of(target, store.path)
    # On a remote cluster the temporary scores lie beside the graph, and so may be in this very folder.
    parent, name = result.folder.rsplit("/", 1)
    scratch = result.owner if inside and is_graph_of(target, f"{parent}/{GRAPH}") else None
    spared = [GRAPH] if inside else []
    with publishing(target, CONTENTS, spared=[*spared, name] if scratch else spared) as folder:
        _write_result(result, folder, with_graph=inside)
    if scratch is None:
        return replace(result, saved=read_result(target))
    scratch.close()
    return read_result(target)


def finish_result(result: Result, folder: str, *, with_graph: bool, nightly: bool = False) -> None:
    """Write a fit that is not read again. Its temporary scores, which may lie in `folder`, are deleted."""
    with result.owner or nullcontext():
        _write_result(result, folder, with_graph=with_graph, nightly=nightly)


def _write_result(result: Result, folder: str, *, with_graph: bool, nightly: bool = False) -> None:
    """Fill a folder. The graph goes with it if asked, if it is temporary, or if it was in the model's folder."""
    store = result.store("Saving") if with_graph else result.find_store()
    with result.witness.watching(), store.witness.watching() if store else nullcontext():
        place = _copy_graph(result, store, folder, with_graph)
        for source, copy in zip(result.large_files(result.folder), result.large_files(folder), strict=True):
            files.copy(source, copy)
        write_report(result, f"{folder}/{REPORT}", nightly)
    result.write(folder, place)


def _copy_graph(result: Result, store: Store | None, folder: str, with_graph: bool) -> str:
    """Copy the graph if it goes with the model, and return its place as the manifest gives it."""
    travels = result.graph._owner is not None if result.graph else result.manifest.graph.path == GRAPH
    place = store.path if store else result.manifest.graph.path
    if store and (with_graph or travels):
        place = GRAPH
        if not is_graph_of(folder, store.path):
            store.copy_to(f"{folder}/{GRAPH}")
            files.copy(f"{store.path}/{GRAPH_MANIFEST}", f"{folder}/{GRAPH}/{GRAPH_MANIFEST}")
    return place
