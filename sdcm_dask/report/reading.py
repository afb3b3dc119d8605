"""Where the tasks that read a fit run."""

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.scratch import require_visible
from sdcm_dask.runtime.tasks import Tasks

_FEW = 1_000_000  # Nodes and edges that this process reads sooner than workers would.


def reading_tasks(result: Result, store: Store | None) -> Tasks:
    """The current client's tasks for a large fit whose files its workers can see; else this process's."""
    if result.manifest.nodes + result.manifest.edges <= _FEW:
        return Tasks(here=True)
    try:
        tasks = Tasks()
        for path in result.score_parts()[:1] + (store.parts("nodes")[:1] if store else []):
            require_visible(tasks, path)
    except InputError:
        return Tasks(here=True)
    return tasks
