"""`report.html`: one page about a fit, which needs no other file, no script and no network."""

from functools import cache
from importlib.resources import files as package_files

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store
from sdcm_dask.report.answers import answers
from sdcm_dask.report.communities import survey_offsets
from sdcm_dask.report.estimates import METRIC_NAMES, has_effects, metric_figure, shown_tables
from sdcm_dask.report.held_out import by_period
from sdcm_dask.report.summary import Summary, plain_name
from sdcm_dask.results.result import Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.scratch import require_visible
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import rounded

_LISTED_COMMUNITIES = 10
_FEW = 1_000_000  # Nodes and edges that this process reads sooner than workers would.


def write_report(result: Result, path: str, nightly: bool = False) -> None:
    """Without the graph, the page leaves out what needs edges or labels, and says so.

    The page of a `nightly` run's model points to the night's own report.
    """
    from sdcm_dask.report.figures import MAX_NODES, figures  # Matplotlib loads only for a page.

    fit = result.manifest
    store = result.find_store()
    offsets = None
    tasks = reading_tasks(result, store)
    if fit.network_matters and fit.edges and fit.lam is not None and result.outcome.has_offset:
        offsets = survey_offsets(tasks, result, store, _LISTED_COMMUNITIES)
    summary = Summary(result)
    page = template(*result.page).render(
        nightly=nightly,
        fit=fit,
        summary=summary,
        facts=result.outcome.input_facts() | summary.facts,
        tables=shown_tables(result),
        outcome=result.outcome,
        plain=plain_name(result),
        metric_names=METRIC_NAMES,
        event=result.outcome.event,
        effects_lead=has_effects(result),
        answers=answers(result, offsets),
        figures=figures(tasks, result, store, offsets),
        communities=list(offsets.standing_out.itertuples()) if offsets else [],
        drawn_whole=fit.nodes <= MAX_NODES,
        periods=by_period(result) if fit.forward else None,
        has_graph=store is not None,
    )
    files.write_text(page, path)


@cache
def template(module: str, name: str) -> Template:
    """A page that lies beside a module. Whatever it shows is escaped, and it has the reports' `style`."""
    environment = Environment(
        loader=PackageLoader(__name__.rpartition(".")[0], ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "metric": metric_figure, "rounded": rounded}
    text, style = (
        package_files(beside.rpartition(".")[0]).joinpath(file).read_text("utf-8")
        for beside, file in ((module, name), (__name__, "style.css"))
    )
    return environment.from_string(text, {"style": style})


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
