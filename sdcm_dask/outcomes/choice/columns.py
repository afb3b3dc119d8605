"""Decide how to read a table of choices: its shape, the roles of its columns, and the rule for each."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import GROUPINGS, ID, LABEL
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import conform_ids
from sdcm_dask.files.parse.numbers import as_floats
from sdcm_dask.files.parse.truths import truth_values
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.alternatives import Alternatives, find_alternatives, no_and_yes
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, AVAILABLE, COUNT, SITUATION, ChoiceCoding, Filling
from sdcm_dask.outcomes.choice.utility import read_utility
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables import node_columns
from sdcm_dask.tables.infer.baseline import Trained
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.labels import LabelRule
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.tables.node_numbering import NodeRules
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.formula_text import WrittenFormula
from sdcm_dask.wording import counted, listed, option

OF_LONG_TABLES = ("situation", "alternative", "chosen", "available", "attributes", "utility")


class SavedChoices(NamedTuple):
    """What a model expects of later tables. `features` are those in the rows of choices."""

    coding: ChoiceCoding
    features: Trained


def choice_shape(options: TableOptions, has_table: bool) -> str:
    """Which of the three inputs the options describe."""
    is_panel = options.period and not has_table and not options.alternatives
    if not is_panel and (options.adoption or options.fixed_effects):
        name = "adoption" if options.adoption else "fixed_effects"
        remedy = (
            f"Name the periods in {option('period')}" if options.adoption else "List the column as a category"
        )
        raise InputError(
            f"{option(name)} needs a yes/no label, without alternatives. {remedy}, or leave it out."
        )
    if has_table:
        for name in ("label", "period", "positive", "unlabeled"):
            if getattr(options, name) is not None and not (name == "unlabeled" and options.wide):
                raise InputError(
                    f"A choice table says what was chosen in {option('chosen')}, so leave out {option(name)}."
                )
        return "table"
    if options.wide:
        raise InputError(
            f"Give a wide table as {option('choices')}, and name its choice in {option('chosen')}."
        )
    if given := [name for name in OF_LONG_TABLES if getattr(options, name) is not None]:
        raise InputError(
            f"{option(given[0])} names a column of {option('choices')}. Give that table, or leave it out."
        )
    if options.alternatives and options.positive is not None:
        raise InputError(
            f"With {option('alternatives')} no value is positive. Use {option('reference')} instead."
        )
    if not options.period and not options.alternatives:
        raise InputError(
            f"{option('reference')} and --no-constants need {option('alternatives')} or {option('choices')}."
        )
    return "period" if options.period else "label"


class ChosenValues(NamedTuple):
    """The `rule` numbers a column's values from 1. `counts` has what each stands for, in a row of each alternative."""

    rule: LabelRule
    counts: np.ndarray


@dataclass(frozen=True)
class RowRules:
    """How to clean the rows. `node` reads the id, weight, cluster, features and attributes."""

    node: NodeRules
    situation: tuple[str, pa.DataType] | None
    alternatives: Alternatives | None
    amounts: dict[str, tuple[str, str]]
    """For the counts and the availability, the user's column and its decimal mark."""
    chosen: ChosenValues | None = None
    """In place of the counts' column, if its values are no counts."""
    numbered: bool = False
    """Whether the table names no alternatives, so that they are numbered by their order within each situation."""
    fillings: tuple[Filling, ...] = ()
    named_as: str | None = None
    """A column that gets each row's alternative as text, for the formula of a utility."""

    @property
    def columns(self) -> list[str]:
        named = [self.situation and self.situation[0], self.alternatives and self.alternatives.rule.name]
        named.append(self.chosen and self.chosen.rule.name)
        return [*self.node.columns, *filter(None, named), *(name for name, _ in self.amounts.values())]  # type: ignore[list-item]

    def apply(self, table: pa.Table) -> pa.Table:
        cleaned, rows = self.node.apply(table).drop_columns([LABEL]), len(table)
        more = {SITUATION: cleaned[ID], ALTERNATIVE: np.full(rows, -1, np.int8), COUNT: np.full(rows, np.nan)}
        if self.situation:
            values, type = cells.flat(table[self.situation[0]]), self.situation[1]
            if pa.types.is_integer(type):
                more[SITUATION] = conform_ids(values, type)
            else:
                more[SITUATION] = cells.as_text(values) if type == pa.string() else values
        if self.alternatives:
            rule = self.alternatives.rule
            more[ALTERNATIVE] = rule.apply(cells.flat(table[rule.name])) - np.int8(1)
        more |= {
            name: self._numbers(cells.flat(table[one]), mark) for name, (one, mark) in self.amounts.items()
        }
        if self.alternatives and self.named_as:
            names = pa.array([*map(str, self.alternatives.values), None], pa.string())
            more[self.named_as] = names.take(np.asarray(more[ALTERNATIVE]) % len(names))
        if self.chosen:
            codes = self.chosen.rule.apply(cells.flat(table[self.chosen.rule.name]))
            more[COUNT] = self.chosen.counts[codes, more[ALTERNATIVE]]
        return pa.table(dict(zip(cleaned.column_names, cleaned.columns, strict=True)) | more)

    def _numbers(self, values: pa.Array, decimal: str) -> np.ndarray:
        if values.null_count == len(values):
            return np.full(len(values), np.nan)
        numbers = as_floats(values, decimal, self.node.missing)
        if values.type != pa.string():
            return numbers
        truths = (
            truth_values(pc.utf8_trim_whitespace(values)).cast(pa.float64()).to_numpy(zero_copy_only=False)
        )
        return np.where(np.isnan(numbers), truths, numbers)


class ChoiceColumns(NamedTuple):
    """`options` have the table's own headers. `features` and `attributes` map headers to the model's names."""

    options: TableOptions
    features: dict[str, str]
    attributes: dict[str, str]
    formula: WrittenFormula | None
    utility: WrittenFormula | None = None
    named_as: str | None = None
    """As in `RowRules`."""


def needed_rows(shape: str) -> str:
    return "a row for each situation and alternative" if shape == "table" else "a row for each node"


def resolve_columns(
    source: Source,
    options: TableOptions,
    shape: str,
    own_features: bool,
    saved: SavedChoices | None,
    findings: Findings,
) -> ChoiceColumns:
    """Without `own_features`, the weight, the cluster and the features are the node table's."""
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header, and {needed_rows(shape)}.")
    needed = ["id"] if saved else ["id", "chosen" if shape == "table" else "label"]
    if shape == "table" and options.alternative is None and options.constants:
        findings.refuse(
            f"{source.title} needs {option('alternative')}: name one of {listed(source.visible_columns, 20)}. If its "
            "alternatives have no names, pass --no-constants (constants=False), and each row is one. If it has a "
            f"row for each situation, pass {option('wide')}."
        )
    for name in (name for name in needed if getattr(options, name) is None):
        findings.refuse(
            f"{source.title} needs {option(name)}: name one of {listed(source.visible_columns, 20)}."
        )
    roles = ["id", "label", "period", *OF_LONG_TABLES[:4]]
    if own_features:
        roles += ["sample_weight", *GROUPINGS]
    found = source.roles(options, roles, findings)
    rest = [name for name in source.visible_columns if name not in found.values()]
    formula = node_columns.node_formula(source, options, rest) if own_features and not saved else None
    columns_of = partial(node_columns.feature_columns, source, findings=findings)
    given = options.features if own_features else ()
    features = columns_of(
        given,
        rest if shape == "period" else (),
        saved and saved.features.encoding,
        formula,
        option("features"),
    )
    others = [name for name in rest if name not in features] if shape == "table" else []
    utility = read_utility(options, [source]) if options.utility and not saved else None
    trained = saved and saved.coding.trained_attributes.encoding
    attributes = columns_of(options.attributes, others, trained, utility, option("attributes"))
    named_as = attributes.pop(found["alternative"], None) if options.utility else None
    findings.stop_if_refused()
    used = [one for role, one in found.items() if role not in (*GROUPINGS, "situation", "period")]
    keys = [found[role] for role in ("id", "period", "situation", "alternative")]
    node_columns.check_roles(
        source,
        [*used, *features, *(one for one in attributes if not (options.utility and one in features))],
        keys,
        findings,
    )
    findings.stop_if_refused()
    own = [one for name in options.categorical if (one := source.find(name)) in (*features, *attributes)]
    categorical = [
        *own,
        *(name for one in (formula, utility) if one for name in one.categories if name != named_as),
    ]
    return ChoiceColumns(
        replace(options, **found, categorical=categorical), features, attributes, formula, utility, named_as
    )


def row_rules(
    source: Source,
    partitions: list[Partition],
    columns: ChoiceColumns,
    shape: str,
    own_features: bool,
    saved: SavedChoices | None,
    tasks: Tasks,
    findings: Findings,
) -> tuple[RowRules, ProfiledTable]:
    options = columns.options
    named = (
        options.features is not None
        or options.attributes is not None
        or bool(columns.formula or columns.utility)
    )
    reading = replace(
        options, label=None, features=[*columns.features, *columns.attributes] if named else None
    )
    reading = (
        reading if own_features else replace(reading, sample_weight=None, cluster=None, fixed_effects=None)
    )
    like = None
    if saved:
        own = saved.coding.trained_attributes.encoding.codings
        others = Encoding(tuple(one for one in own if one.column not in saved.features.encoding.columns))
        like = Trained(saved.features.encoding + others, saved.features.baseline + saved.coding.baseline)
    node = node_columns.node_rules(
        source,
        partitions,
        reading,
        columns.features | columns.attributes,
        columns.formula or columns.utility,
        like,
        tasks,
        findings,
    )

    situation, choice = options.period or options.situation, options.alternative or options.label
    amounts = {name: one for name, one in ((COUNT, options.chosen), (AVAILABLE, options.available)) if one}
    profiles = (
        profile_columns(
            tasks, partitions, list(amounts.values()), options.missing_words, id=situation, label=choice
        )
        if situation or choice or amounts
        else {}
    )
    table = ProfiledTable(
        source,
        partitions,
        profiles,
        [str(options.id), *filter(None, [situation, choice])],
        options,
        tasks,
        findings,
    )
    alternatives = None
    if choice:
        known = profiles[choice], options, table.where(choice), source.is_untyped(choice)
        with findings.collecting():
            plain = options.label and not options.alternatives
            alternatives = (
                no_and_yes(*known)
                if plain
                else find_alternatives(choice, *known, saved.coding.alternatives if saved else None)
            )
    if options.available:
        check_amounts(profiles[options.available], table.where(options.available), False, findings)
    if situation and (blanks := profiles[situation].counts["missing"]):
        findings.refuse(
            f"{table.where(situation)} is blank in {counted(blanks, 'row')} (the first is row "
            f"{profiles[situation].examples['missing'][0]:,} below the header). Fill it in, or remove those rows."
        )
    findings.stop_if_refused()
    typed = (
        (situation, _situation_type(profiles[situation], source.is_untyped(situation))) if situation else None
    )
    marks = {name: (one, table.decimal(one) or ".") for name, one in amounts.items()}
    fillings = saved.coding.fillings if saved else ()
    return RowRules(
        node, typed, alternatives, marks, None, shape == "table" and not choice, fillings, columns.named_as
    ), table


def _situation_type(profile: Profile, untyped: bool) -> pa.DataType:
    """Dates keep their type, and anything else is like an id."""
    if len(profile.types) == 1 and cells.kind_of(only := next(iter(profile.types))) == "date":
        return only
    return node_columns.id_type(profile, untyped)


def check_amounts(profile: Profile, where: str, is_count: bool, findings: Findings) -> None:
    counts = profile.counts
    words = counts["present"] - profile.numbers - counts["boolean"] - counts["yes_no"] - counts["none"]
    beyond = (
        counts["infinite"]
        or counts["negative"]
        or (not is_count and (profile.most > 1 or counts["fraction"]))
    )
    if words or beyond:
        examples = (
            [*profile.examples["word"], *profile.examples["text_date"]]
            if words
            else [float(profile.least if profile.least < 0 else profile.most)]
        )
        wanted = "0, 1 or a count, and a blank in a situation to predict" if is_count else "0 or 1"
        findings.refuse(f"{where} has {listed(examples, 3)}. Write {wanted}.")
