"""The graph that users hold."""

from collections.abc import Callable
from dataclasses import replace

import dask.dataframe as dd

import sdcm_dask.outcomes.registry  # noqa: F401  A saved recipe names one of its outcomes.
from sdcm_dask.annotations import Table
from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import GROUPINGS, ID
from sdcm_dask.graph.store import GRAPH_CONTENTS, MANIFEST, Store, read_store
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.options import ADDING, OptionValue, takes_options
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.preparing.added_features import add_table
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.html import facts_html
from sdcm_dask.runtime.frames import parts_frame
from sdcm_dask.runtime.scratch import Scratch, require_shared, require_visible
from sdcm_dask.runtime.storage.publish import publishing
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import counted


class Graph:
    """Nodes, features, labels and edges, checked and split into blocks on disk.

    `prepare` and `open_graph` make one. It holds no data itself, and never changes.

    Attributes
    ----------
    path
        The folder of the store.
    n_nodes, n_edges, n_blocks
        The numbers of nodes, of distinct undirected edges, and of blocks.
    terms
        The names of the encoded features, each of which gets a coefficient.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> graph.n_nodes, graph.n_edges, graph.terms
    (200, 600, ['x0', 'x1', 'x2'])
    """

    def __init__(self, store: Store, owner: Scratch | None = None) -> None:
        self._store, self._owner = store, owner

    @property
    def path(self) -> str:
        """The folder of the store."""
        return self._store.path

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return self._store.nodes

    @property
    def n_edges(self) -> int:
        """The number of distinct undirected edges."""
        return self._store.edges

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return len(self._store.blocks)

    @property
    def terms(self) -> list[str]:
        """The names of the encoded features, which a model gives a coefficient each."""
        return list(self._store.recipe.encoding.terms)

    def features(self) -> dd.DataFrame:
        """Give every feature as it was read, and the neighbour features or each event's history columns.

        Returns
        -------
        dask.dataframe.DataFrame
            The id and the features, in the units of the node table.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> list(graph.features().columns)
        ['id', 'x0', 'x1', 'x2']
        """
        store = checked_store(self)
        frame = parts_frame(
            store.parts("features"),
            store.witness,
            self._owner,
            rename={ID: str(store.recipe.options.id)},
            nullable=True,
            beside=store.parts("history") if store.recipe.history else (),
        )
        return frame[[name for name in frame.columns if name not in GROUPINGS.values()]]

    def labels(self) -> dd.DataFrame:
        """Give the labels as they were read.

        Returns
        -------
        dask.dataframe.DataFrame
            The id and the label: 1 for yes, 0 for no, and NaN for an unlabelled node.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> sorted(graph.labels().compute()["label"].dropna().unique().tolist())
        [0.0, 1.0]
        """
        store = checked_store(self)
        outcome_of(store.recipe).require_one_label("`labels`")
        frame = parts_frame(store.parts("nodes"), store.witness, self._owner)
        labels = (
            frame["label"].map({-1: 0.0, 1: 1.0}, meta=("label", float))
            if store.signed_labels
            else frame["outcome"]
        )
        frame = frame[["id"]].assign(label=labels)
        return frame.rename(columns={"id": store.recipe.options.id, "label": store.recipe.options.label})

    @takes_options(*ADDING, inherited=True)
    def with_features(
        self, frame: Table, *, path: files.PathLike | None = None, **options: OptionValue
    ) -> "Graph":
        """Make a new graph with more feature columns, in the same blocks.

        Parameters
        ----------
        frame
            A table with the id column and the new columns, in any form that `prepare` takes.
        path
            Where the new store goes. Without it the graph is temporary.
        id, features, categorical, decimal, na_values, not_missing
            As in `prepare`, for this table. The id column has the graph's name for it by default.

        Returns
        -------
        Graph
            The new graph. This one is unchanged.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> squares = data.nodes[["id"]].assign(square=data.nodes["x0"] ** 2)
        >>> graph.with_features(squares).terms
        ['x0', 'x1', 'x2', 'square']
        """
        tasks = Tasks()
        store = checked_store(self, tasks)

        def write(folder: str) -> Store:
            with store.witness.watching():
                return add_table(tasks, store, frame, options, folder)

        return new_graph(tasks, path, write, near=self.path)

    def _facts(self) -> dict[str, str]:
        store = self._store
        facts = {
            "Nodes": f"{store.nodes:,} ({sum(block.labeled for block in store.blocks):,} labelled)",
            "Edges": f"{store.edges:,}" + (", weighted" if store.weighted else ""),
            "Communities": f"{store.communities:,}",
            "Blocks": f"{self.n_blocks:,} ({store.cut_edges / max(store.edges, 1):.1%} of edges between them)",
            "Terms": ", ".join([*self.terms[:12], "..."] if len(self.terms) > 12 else self.terms) or "none",
        }
        if history := store.recipe.history:
            links = ", ".join(dict.fromkeys(role.kind for role in history.roles)) or "none"
            columns = counted(len(HistoryLayout.of(store.recipe).columns), "column")
            facts = {
                "Events": facts["Nodes"],
                "Links": f"{links} ({columns} of history)",
                "Terms": facts["Terms"],
            }
        facts |= outcome_of(store.recipe).input_facts()
        if timing := store.recipe.timing:
            facts["As of"] = (
                f"{timing.clock.text(timing.as_of)}, with {counted(store.young, 'label')} too young to train on"
            )
        if store.kinds:
            facts["Kinds"] = ", ".join(
                f"{kind.name} ({kind.values:,} shared values)" if kind.values else kind.name
                for kind in store.kinds
            )
        return facts | {"Stored": "temporarily" if self._owner else self.path}

    def __repr__(self) -> str:
        return "\n".join(["Graph", *(f"  {name:<12} {value}" for name, value in self._facts().items())])

    def _repr_html_(self) -> str:
        return facts_html("Graph", self._facts())


def open_graph(path: files.PathLike) -> Graph:
    """Open a stored graph.

    Parameters
    ----------
    path
        The folder that `prepare(..., path=path)` or `sdcm prepare` wrote.

    Returns
    -------
    Graph
        The graph, which stays on disk.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> _ = sdcm.prepare(data.nodes, data.edges, id="id", label="label", path="graph")
    >>> sdcm.open_graph("graph").n_nodes
    200
    """
    return Graph(read_store(files.pinned(path)))


def checked_store(graph: Graph, tasks: Tasks | None = None) -> Store:
    """A graph's store, once it is known to be there still, for this process and for the workers."""
    if not isinstance(graph, Graph):
        raise InputError(
            f"Expected a graph from `prepare` or `open_graph`, and got a {type(graph).__name__}."
        )
    graph._store.witness.check()
    if tasks is not None:
        require_visible(tasks, f"{graph.path}/{MANIFEST}")
    return graph._store


def new_graph(
    tasks: Tasks, path: files.PathLike | None, write: Callable[[str], Store], near: str | None = None
) -> Graph:
    """Publish at `path`, or in a temporary folder, the store that `write` makes in the folder it is given."""
    owner = Scratch(tasks, near) if path is None else None
    target = f"{owner.path}/graph" if owner else files.resolve(path or "")
    try:
        with publishing(target, GRAPH_CONTENTS) as folder:
            require_shared(tasks, f"{folder}/scratch")
            store = write(folder)
            files.remove(f"{folder}/scratch")
            store.write_manifest()
    except BaseException:
        if owner:
            owner.close()
        raise
    place = target if owner else files.pinned(target)
    return Graph(replace(store, path=place, published_at=place), owner)
