"""Read the text of a formula, with formulaic: its factors, the columns behind them, and their products."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.terms import expressions
from sdcm_dask.terms.formula import Factor, Use
from sdcm_dask.wording import listed, option

_TREATMENT = ("contr.treatment", "Treatment")
_MARKS = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|(?P<opens>\w*\(|\{)|(?P<closes>[)}])""")
"""What opens and closes a call or a group, and the quoted text in which those marks mean nothing."""


class WrittenFactor(NamedTuple):
    """A factor before it is fitted. C() makes it `categorical`, and may give its `reference` or `order` of levels."""

    factor: Factor
    categorical: bool = False
    reference: Any = None
    order: Sequence[Any] = ()


class WrittenFormula(NamedTuple):
    """Each of the `terms` has the places of its factors."""

    factors: list[WrittenFactor]
    terms: list[tuple[int, ...]]
    idle: frozenset[int] = frozenset()
    """A product of none but these factors makes no term. It still decides which levels the others leave out."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for one in self.factors for name in one.factor.columns))

    @property
    def categories(self) -> list[str]:
        """The columns that occur only as C(column), and so are read as categories."""
        others = [one.factor for one in self.factors if not (one.categorical and one.factor.is_column)]
        return [name for name in self.columns if not any(name in factor.columns for factor in others)]

    @property
    def computed(self) -> frozenset[str]:
        """The columns that occur inside an expression."""
        return frozenset(
            name for one in self.factors if not one.factor.is_column for name in one.factor.columns
        )

    def products(self, categorical: Sequence[bool]) -> tuple[tuple[Use, ...], ...]:
        """The products that span the terms, with reference levels left out where formulaic leaves them out."""
        from formulaic import model_matrix

        frame = pd.DataFrame(
            {
                f"f{k}": pd.Categorical(["a", "b"]) if is_one else [0.0, 1.0]
                for k, is_one in enumerate(categorical)
            },
            index=range(2),
        )
        text = " + ".join(["1", *(":".join(f"f{k}" for k in term) for term in self.terms)])
        return tuple(
            tuple(Use(int(one.factor.expr[1:]), bool(one.reduced)) for one in scoped.factors)
            for row in model_matrix(text, frame, context={}).model_spec.structure
            for scoped in row.scoped_terms
            if not self.idle.issuperset(int(one.factor.expr[1:]) for one in scoped.factors)
        )


def read_formula(
    text: str,
    outcomes: Sequence[str],
    others: Sequence[str],
    header: Callable[[str], str],
    name: str = "formula",
) -> WrittenFormula:
    """Parse a formula without evaluating it. A dot stands for the `others`, and `header` finds a named column.

    One of the `outcomes` may stand before a ~. `name` is that of the option.
    """
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed: Any = Formula.from_spec(
            _with_brackets(text), context={"__formulaic_variables_available__": list(others)}
        )
    except (FormulaicError, SyntaxError, KeyError, IndexError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"{option(name)} {text!r} cannot be read: {reason}. Write it like 'age * sex + log(money)', with "
            "backticks around a name that has spaces."
        ) from None
    if not isinstance(parsed, SimpleFormula) and hasattr(parsed, "lhs"):
        if not match(str(parsed.lhs).strip("`"), outcomes):
            raise InputError(
                f"{option(name)} has {str(parsed.lhs)!r} before its ~, and the label is {listed(outcomes[:1])}. "
                "Name the same column, or start the formula after the ~."
            )
        parsed = parsed.rhs
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"{option(name)} has several parts. Write fixed effects as terms, such as C(school)."
        )
    if "1" not in map(str, parsed):
        raise InputError(f"Every model has an intercept, so leave `- 1` and `0 +` out of {option(name)}.")
    factors: dict[str, WrittenFactor] = {}
    terms = []
    for term in (term for term in parsed if str(term) != "1"):
        written = [_read_factor(one.expr, one.eval_method.value == "lookup", header) for one in term.factors]
        for one in written:
            if factors.setdefault(one.factor.name, one) != one:
                raise InputError(
                    f"{option(name)} has {one.factor.name!r} in two forms. Write it the same way in every term."
                )
        terms.append(tuple(list(factors).index(one.factor.name) for one in written))
    return WrittenFormula(list(factors.values()), terms)


def _with_brackets(text: str) -> str:
    """The formula with brackets wherever & or | would otherwise bind more tightly than a comparison."""

    pieces, start, depth = [], 0, 0
    for mark in _MARKS.finditer(text):
        if mark["opens"] and (depth or mark["opens"] != "("):
            if not depth:
                pieces.append(text[start : mark.end()])
                start = mark.end()
            depth += 1
        elif mark["closes"] and depth:
            depth -= 1
            if not depth:
                pieces.append(expressions.comparisons_first(text[start : mark.start()]))
                start = mark.start()
    return "".join([*pieces, text[start:]])


def _read_factor(text: str, is_name: bool, header: Callable[[str], str]) -> WrittenFactor:
    node: Any = ast.Name(text) if is_name else expressions.parse(text)
    settings, columns = dict[str, Any](), list[str]()
    if expressions.function_name(node) == "C" and node.args:
        node, settings, text = node.args[0], _category_settings(node), ast.unparse(node.args[0])

    def found(name: str) -> str:
        columns.append(header(name))
        return columns[-1]

    node = expressions.with_columns(node, found)
    if expressions.function_name(node) == "cr" and not {"constraints", "include_intercept"} & {
        one.arg for one in node.keywords
    }:
        node.keywords = [*node.keywords, ast.keyword("include_intercept", ast.Constant(False))]
    if not columns:
        raise InputError(
            f"{option('formula')} has {text!r}, which names no column. Put arithmetic inside I()."
        )
    name = expressions.column_name(node) or text
    return WrittenFactor(Factor(name, ast.unparse(node), tuple(dict.fromkeys(columns))), **settings)


def _category_settings(call: ast.Call) -> dict[str, Any]:
    """From C(x), C(x, contr.treatment("b")), C(x, Treatment(reference="b")) or C(x, levels=[...])."""
    settings: dict[str, Any] = {"categorical": True}
    given = [
        *(("contrasts", value) for value in call.args[1:]),
        *((one.arg, one.value) for one in call.keywords),
    ]
    for name, value in given:
        if name == "levels" and isinstance(value, ast.List | ast.Tuple):
            settings["order"] = tuple(expressions.literal(value))
        elif (
            name == "contrasts"
            and isinstance(value, ast.Call)
            and expressions.function_name(value) in _TREATMENT
        ):
            for argument in [*value.args, *(one.value for one in value.keywords)][:1]:
                settings["reference"] = expressions.literal(argument)
        elif name != "contrasts" or ast.unparse(value) not in _TREATMENT:
            raise InputError(
                f"{option('formula')} has {ast.unparse(call)}, and a category can only be compared with a reference "
                "level. Choose that as in C(sex, contr.treatment('girl'))."
            )
    return settings
