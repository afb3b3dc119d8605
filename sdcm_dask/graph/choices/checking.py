"""Check the choices together with the node and edge tables, and make one recipe of them."""

from dataclasses import replace
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Recipe
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.check import CheckedTables, check_tables
from sdcm_dask.tables.choices.coding import MAX_COEFFICIENTS
from sdcm_dask.tables.choices.columns import SavedChoices
from sdcm_dask.tables.choices.reading import CheckedChoices, check_choices
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.tables.options import StoreOptions, TableOptions, option
from sdcm_dask.tables.read import in_memory
from sdcm_dask.tables.terms.encoding import Encoding


def check_with_choices(
    tasks: Tasks,
    tables: tuple[Any, Any, Any],
    shape: str,
    options: TableOptions,
    layout: StoreOptions,
    recipe: Recipe | None,
    folder: str,
    findings: Findings,
) -> tuple[CheckedTables, CheckedChoices]:
    """`tables` are the nodes, the edges and the long choice table. With a `recipe`, they are read as in training."""
    nodes, edges, long = tables
    own = recipe.choice_coding.own_features if recipe else shape == "period" or nodes is None
    if own and (layout.neighbor_hops or layout.splines):
        raise InputError(
            f"{option('neighbor_hops')} and {option('splines')} need a node table with one row for each node. For a "
            f"spline, write bs(age, df=5) in {option('formula')}."
        )
    if in_memory.is_graph(nodes) and edges is None:
        nodes, edges, options = in_memory.graph_tables(nodes, options, findings)
    elif (frame := in_memory.as_frame(nodes)) is not None:  # An Arrow stream can be read only once.
        nodes = frame
    nothing, saved, like = Trained(Encoding(), Baseline()), None, None
    if recipe:
        saved = SavedChoices(recipe.choice_coding, recipe.trained if own else nothing)
        like = (
            nothing._replace(baseline=Baseline({}, recipe.baseline.weight_decimal)) if own else recipe.trained
        )
    rows = long if shape == "table" else nodes
    choices = check_choices(rows, shape, own, options, saved, f"{folder}/choices", tasks, findings)
    nodes = choices.ids if shape == "period" or nodes is None else nodes
    checked = check_tables(nodes, edges, choices.node_options(options), f"{folder}/tables", tasks, like=like)
    return checked, choices


def with_choices(recipe: Recipe, choices: CheckedChoices) -> Recipe:
    """The recipe of the node table, with what the choices add to it."""
    recipe = replace(recipe, options=choices.all_options(recipe.options), choices=choices.coding)
    if choices.coding.own_features:
        given, baseline, formula = choices.features
        encoding = Encoding(formula=formula) if formula else given
        recipe = replace(recipe, given=given, encoding=encoding, baseline=recipe.baseline + baseline)
    return recipe


def require_few_coefficients(recipe: Recipe) -> None:
    if recipe.choices and not recipe.coefficients:
        raise InputError(
            "With --no-constants (constants=False), the model needs an attribute or a feature. Give one."
        )
    if recipe.choices and recipe.coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(recipe.encoding.terms):,} terms for each of {len(recipe.choices.alternatives)} alternatives make "
            f"{recipe.coefficients:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. List fewer columns in "
            f"{option('features')}, or merge rare alternatives."
        )
