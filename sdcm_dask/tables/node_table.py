"""Read and number the node table, then fit the encoding of its features or compare them with training."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import MAX_TERMS
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables import node_columns
from sdcm_dask.tables.infer.baseline import Trained, measure_baseline
from sdcm_dask.tables.infer.drift import find_drift
from sdcm_dask.tables.infer.labels import FindRule
from sdcm_dask.tables.node_numbering import NodeRules, Numbering, number_nodes
from sdcm_dask.terms import diagnostics
from sdcm_dask.terms.encoding import Encoding, encoding_of
from sdcm_dask.terms.formula_fitting import check_values, fit_formula
from sdcm_dask.terms.formula_text import WrittenFormula
from sdcm_dask.terms.statistics import LevelSummary, summarise
from sdcm_dask.wording import counted

_TIME_NAME = re.compile(r"(?i)^(time|ts|step|created)$|(^|[ _.-])(date|datetime|timestamp|dt)$|_at$")
_BIRTH = re.compile(r"(?i)birth|born|dob")


@dataclass(frozen=True)
class NodeTable:
    """The node table after it has been read and numbered. `options` name its real headers."""

    source: Source
    partitions: list[Partition]
    rules: NodeRules
    numbering: Numbering
    options: TableOptions
    formula: WrittenFormula | None = None

    @property
    def likely_times(self) -> tuple[str, ...]:
        """The columns that hold dates, or are named as times usually are."""
        kinds = {rule.column: rule.spelling for rule in self.rules.features}
        dated = [name for name, spelling in kinds.items() if spelling.kind == "date" and not spelling.elapsed]
        named = [name for name in self.source.visible_columns if _TIME_NAME.search(name)]
        return tuple(name for name in dict.fromkeys([*dated, *named]) if not _BIRTH.search(name))


def read_nodes(
    data: Any,
    given: TableOptions,
    like: Trained | None,
    folder: str,
    tasks: Tasks,
    findings: Findings,
    find_rule: FindRule | None = None,
) -> NodeTable | None:
    """Number the nodes in `folder`/nodes, by way of `folder`/staging. Returns None if there is no id column.

    Without `find_rule`, the label column is only kept out of the features.
    """
    named = [given.id, given.label, given.sample_weight, *(given.features or ())[:10]]
    source = open_source(data, "node table", tasks, expected=[name for name in named if name])
    formula = None if like else node_columns.node_formula(source, given)
    options, features = node_columns.resolve_node_columns(
        source, given, like and like.encoding, formula, findings
    )
    if options.id is None:
        return None
    if given.label and not options.label and given.features is None and not formula:
        features = {}  # The label was not found, so it would be checked as one of the features.
    partitions = source.partitions(f"{folder}/staging", tasks, findings)
    rules = node_columns.node_rules(
        source, partitions, options, features, formula, like, tasks, findings, find_rule
    )
    numbering = number_nodes(tasks, partitions, rules, f"{folder}/nodes")
    node_columns.report_conflicts(numbering, source, options, findings)
    findings.count("node_rows", sum(partition.rows for partition in partitions))
    findings.count("repeated_node_rows", numbering.repeats)
    if numbering.repeats:
        findings.notice(f"{source.title} repeats {counted(numbering.repeats, 'row')}; each node counts once.")
    return NodeTable(source, partitions, rules, numbering, options, formula)


def encode_features(nodes: NodeTable, like: Trained | None, tasks: Tasks, findings: Findings) -> Trained:
    """Fit the encoding and measure the baseline, or keep those of `like`. Either way, report what looks wrong."""
    paths = [part.path for part in nodes.numbering.parts]
    if like is not None:
        changes = find_drift(tasks, paths, like, findings.audit.counts.get("added_nodes", 0))
        findings.count("unseen_levels", sum(drift.rows for drift in changes if drift.change == "unseen"))
        for change in changes:
            findings.notice(f"{nodes.source.title}, column {change.column!r}, {change.message}")
        with _naming(nodes.source):
            check_values(tasks, paths, like.formula.factors if like.formula else ())
        return like
    summaries = summarise(tasks, paths, [rule.name for rule in nodes.rules.features])
    for summary in summaries.values() if nodes.formula else ():
        if isinstance(summary, LevelSummary):  # A formula asks for every level.
            summary.pool_above = MAX_TERMS
    given = encoding_of(summaries)
    given = given.unmarked() if nodes.options.missing == "drop" else given
    diagnostics.describe_columns(summaries, given, findings)
    terms = given
    if nodes.formula:
        with _naming(nodes.source):
            terms = Encoding(formula=fit_formula(tasks, paths, nodes.formula, given, nodes.source.categories))
    diagnostics.find_collinear(tasks, paths[0], terms, findings)
    if nodes.rules.label and nodes.rules.label.has_classes:
        diagnostics.find_separating(tasks, paths, given, findings)
    spellings = {rule.name: rule.spelling for rule in nodes.rules.features if rule.name in given.columns}
    return Trained(given, measure_baseline(tasks, paths[0], spellings, summaries), terms.formula)


@contextmanager
def _naming(source: Source) -> Iterator[None]:
    """Say which table a formula failed on."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source.title} does not suit the formula. {error}") from None
