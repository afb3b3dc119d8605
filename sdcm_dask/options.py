"""The options of `prepare`, each declared once.

Python's keywords, the command's flags and the nightly config's keys all come from the fields below. The
command imports this module to print its help, so it must import nothing slow.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import date, timedelta
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from sdcm_dask.rules import CELL, FLAG, LINK_COLUMNS, LIST, NAMES, SPAN, TEXT, Rule, one_of, whole
from sdcm_dask.wording import option

MAX_HOPS = 20

Cell = str | int | float | bool
OptionValue = Cell | date | timedelta | Sequence[str | Sequence[str]] | Mapping[str, Cell] | None
Function = TypeVar("Function", bound=Callable[..., Any])


class Option(NamedTuple):
    """How one option is given and checked."""

    rule: Rule
    metavar: str | None
    """What stands for its value in the command's help. A switch has none."""
    help: str
    section: str = "accounts"
    """The section of the nightly config that takes it."""


class MissingWords(NamedTuple):
    """Changes to the usual words for a missing value: those `added`, and those `kept` as real values."""

    added: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()

    def with_those_of(self, other: "MissingWords") -> "MissingWords":
        return MissingWords(self.added + other.added, self.kept + other.kept)


def _declare(default: Any, *option: Any) -> Any:
    return field(default=default, metadata={"option": Option(*option)})


@dataclass(frozen=True)
class _Options:
    def __post_init__(self) -> None:
        """Turn names into text, lists into tuples and NumPy's scalars into plain ones, and check the rest."""
        for one in fields(self):
            value, rule = getattr(self, one.name), one.metadata["option"].rule
            if value is None and one.default is None:
                continue
            if rule not in _CLEANERS:
                rule.check(option(one.name), value)
            object.__setattr__(self, one.name, _CLEANERS.get(rule, _plain)(value))


@dataclass(frozen=True)
class TableOptions(_Options):
    """How to read the tables. `features=None` means every other column, and `label=None` no labels."""

    id: str | None = _declare(None, TEXT, "COL", "The node table's id column.")
    label: str | None = _declare(None, TEXT, "COL", "The column of choices; blank means unlabelled.")
    src: str | None = _declare(None, TEXT, "COL", "One end of an edge [default: the first column].", "edges")
    dst: str | None = _declare(
        None, TEXT, "COL", "The other end, or A,B,C for nominations [default: the second column].", "edges"
    )
    weight: str | None = _declare(None, TEXT, "COL", "The edge table's weight column.", "edges")
    kind: str | None = _declare(None, TEXT, "COL", "The edge table's column of kinds of link.", "edges")
    sample_weight: str | None = _declare(None, TEXT, "COL", "The node table's column of sample weights.")
    features: Sequence[str] | None = _declare(
        None, LIST, "A,B", 'Feature columns; "" for none [default: all others].'
    )
    formula: str | None = _declare(None, TEXT, "TEXT", 'The terms, such as "age * sex + log(money)".')
    missing: str = _declare(
        "mark",
        one_of("mark", "drop"),
        "mark|drop",
        "For a blank feature: add a term, or drop the label [default: mark].",
    )
    cluster: str | None = _declare(None, TEXT, "COL", "The column of groups for clustered errors.")
    fixed_effects: str | None = _declare(
        None, TEXT, "COL", "The column of groups that each get their own intercept.", "command"
    )
    directed: bool = _declare(False, FLAG, None, "A node's peers are those whom it names.", "command")
    outcome: str | None = _declare(
        None,
        one_of("continuous", "count", "ordinal"),
        "KIND",
        "continuous, count or ordinal [default: the label is yes or no].",
        "command",
    )
    exposure: str | None = _declare(
        None, TEXT, "COL", "What a count is out of, such as a population or a time at risk.", "command"
    )
    levels: Sequence[str] = _declare(
        (), LIST, "A,B", "An ordinal label's values, from the lowest up.", "command"
    )
    categorical: Sequence[str] = _declare((), LIST, "A,B", "Columns to read as categories.")
    positive: Cell | None = _declare(None, CELL, "VALUE", "The label that means yes.")
    unlabeled: Cell | None = _declare(None, CELL, "VALUE", "A label that means unlabelled.")
    unknown: str = _declare(
        "drop",
        one_of("drop", "add", "error"),
        "drop|add|error",
        "What to do if an edge's end is not in the node table [default: drop].",
        "edges",
    )
    decimal: str | None = _declare(
        None, one_of(".", ","), "CHAR", "The decimal mark of text files [default: inferred]."
    )
    na_values: Sequence[str] = _declare((), LIST, "A,B", "Words that mean a missing feature.")
    not_missing: Sequence[str] = _declare(
        (), LIST, "A,B", "Words such as NA that are real values of a feature."
    )

    link_columns: Sequence[str] = _declare(
        (),
        LINK_COLUMNS,
        "A,B",
        "Columns of values that rows share; payer+payee if two hold one kind of thing.",
    )
    time: str | None = _declare(None, TEXT, "COL", "Rows are events, each scored as of this time.")
    created: str | None = _declare(None, TEXT, "COL", "Rows are accounts, which were made at this time.")
    label_time: str | None = _declare(
        None, TEXT, "COL", "The column of the times at which labels became known."
    )
    label_delay: str | float | None = _declare(
        None, SPAN, "TIME", "How long a label takes to come if it has no time, such as 7d."
    )
    good_after: str | float | None = _declare(
        None, SPAN, "TIME", "The age at which a row without a label counts as negative."
    )
    as_of: str | float | None = _declare(
        None,
        CELL,
        "DATE",
        "Leave out later rows and labels [default: the latest time in the tables].",
        "command",
    )
    alternatives: Sequence[str] = _declare(
        (), LIST, "all|A,B", "Read the label as a choice among these.", "choices"
    )
    period: str | None = _declare(
        None, TEXT, "COL", "The node table has a row for each id and period.", "choices"
    )
    adoption: bool = _declare(
        False, FLAG, None, "With periods, a node that has said yes stays so.", "choices"
    )
    situation: str | None = _declare(
        None, TEXT, "COL", "The column that tells one chooser's choices apart [default: the id].", "choices"
    )
    alternative: str | None = _declare(
        None, TEXT, "COL", "The choice table's column of alternatives.", "choices"
    )
    chosen: str | None = _declare(
        None, TEXT, "COL", "0, 1 or a count; blank in a situation to predict.", "choices"
    )
    available: str | None = _declare(
        None, TEXT, "COL", "0 for an alternative that was not on offer.", "choices"
    )
    attributes: Sequence[str] | None = _declare(
        None, LIST, "A,B", "Columns that describe the alternatives [default: all others].", "choices"
    )
    utility: str | None = _declare(
        None,
        TEXT,
        "TEXT",
        'The terms of the utility, such as "time:alt + log1p(cost) + cost:income".',
        "choices",
    )
    wide: Sequence[str] = _declare(
        (),
        NAMES,
        "all|A,B",
        "The choice table has a row for each situation, with columns such as cost.A. Write A=1 if --chosen has codes.",
        "choices",
    )
    reference: Cell | None = _declare(
        None, CELL, "ALT", "The alternative to report against [default: the first].", "choices"
    )
    constants: bool = _declare(True, FLAG, None, "Give each alternative a constant [default: on].", "choices")

    @property
    def groupings(self) -> dict[str, str]:
        """The columns of groups that are given, by their options' names."""
        return {name: column for name in ("cluster", "fixed_effects") if (column := getattr(self, name))}

    @property
    def missing_words(self) -> MissingWords:
        return MissingWords(tuple(self.na_values), tuple(self.not_missing))


@dataclass(frozen=True)
class StoreOptions(_Options):
    """What to make of the tables once they are read."""

    neighbor_hops: int = _declare(
        0, whole(0, MAX_HOPS), "N", "Add the neighbours' mean features, out to N hops."
    )
    splines: bool = _declare(False, FLAG, None, "Expand continuous features into splines.")
    blocks: int | None = _declare(None, whole(1), "N", "The number of blocks [default: from the memory].")


_FIELDS = {one.name: one for one in (*fields(TableOptions), *fields(StoreOptions))}
OPTIONS: dict[str, Option] = {name: one.metadata["option"] for name, one in _FIELDS.items()}
REQUIRED = ("id", "label")
"""What the command and the nightly config must give. In Python, a network knows its own ids."""
TIMES = ("link_columns", "time", "created", "label_time", "label_delay", "good_after", "as_of")
SCORING: tuple[str, ...] = (
    "id",
    "src",
    "dst",
    "weight",
    "kind",
    "unknown",
    "decimal",
    "na_values",
    "not_missing",
    "blocks",
)
SCORING += TIMES
"""The options for tables that are scored. They default to those of training, but for `as_of`."""
ADDING = ("id", "features", "categorical", "decimal", "na_values", "not_missing")
"""The options for a table of added features."""


def split_options(given: dict[str, Any]) -> tuple[TableOptions, StoreOptions]:
    """Sort a user's keywords into the two kinds of option."""
    of_store = {one.name: given[one.name] for one in fields(StoreOptions) if one.name in given}
    return TableOptions(**{name: given[name] for name in given.keys() - of_store}), StoreOptions(**of_store)


def takes_options(
    *names: str, required: Sequence[str] = (), inherited: bool = False, excused: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Make a function's `**options` accept the named options alone, and list them in its signature.

    With `inherited` they default to None, which stands for an earlier value. If the first of `excused` is given, the
    others may be left out although they are required.
    """

    def decorate(function: Function) -> Function:
        own, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        parameters = [one for one in own.parameters.values() if one.kind < keyword]
        for name in names:
            one = inspect.Parameter(
                name, keyword, default=_FIELDS[name].default, annotation=_FIELDS[name].type
            )
            one = one.replace(default=None, annotation=one.annotation | None) if inherited else one
            parameters.append(one.replace(default=one.empty) if name in required else one)
        parameters += [one for one in own.parameters.values() if one.kind == keyword]
        signature = own.replace(parameters=parameters)

        @wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            if excused and kwargs.get(excused[0]) is not None:
                given = signature.bind_partial(*args, **kwargs).arguments
                kwargs |= {name: None for name in excused[1:] if name not in given}
            signature.bind(*args, **kwargs)
            unset = [name for name in names if inherited and kwargs.get(name) is None]
            return function(*args, **{name: value for name, value in kwargs.items() if name not in unset})

        vars(checked)["__signature__"] = signature
        return cast(Function, checked)

    return decorate


def _texts(values: Any) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, str | int | float):
        return (str(values),) if values != "" else ()
    return tuple(dict.fromkeys(map(str, values)))


def _names(values: Any) -> tuple[str, ...]:
    """True stands for all, and a dict gives each name a code."""
    if isinstance(values, Mapping):
        return tuple(f"{name}={code}" for name, code in values.items())
    return ("all",) * values if isinstance(values, bool) else _texts(values)


def _plain(value: Any) -> Any:
    """Return a value that JSON can hold, NumPy's scalars included."""
    value = value.item() if hasattr(value, "item") else value
    if value != value:  # NaN is blank already.
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _link_columns(values: Any) -> tuple[str, ...]:
    """Columns that hold the same kind of thing are joined by a plus sign."""
    if isinstance(values, list | tuple):
        values = ["+".join(map(str, one)) if isinstance(one, list | tuple) else one for one in values]
    return _texts(values)


def _duration(value: Any) -> Any:
    if type(value).__name__ == "timedelta64":
        value = value.astype("timedelta64[us]").item()
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else _plain(value)


_CLEANERS: dict[Rule, Callable[[Any], Any]] = {
    TEXT: str,
    LIST: _texts,
    NAMES: _names,
    CELL: _plain,
    LINK_COLUMNS: _link_columns,
    SPAN: _duration,
}
