"""The expressions in a formula, such as `log(money)`, and their values on cleaned columns.

An expression is read as a Python syntax tree, and never run as code: only the operators and functions below have a
meaning. So a saved formula can compute nothing else.
"""

import ast
import copy
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import caseless
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.truths import NO, YES

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_LOGIC_SIGNS = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)|([&|])\2?""")
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, np.ufunc] = {
    **dict.fromkeys((ast.BitAnd, ast.And), np.logical_and),
    **dict.fromkeys((ast.BitOr, ast.Or), np.logical_or),
    **dict.fromkeys((ast.Invert, ast.Not), np.logical_not),
}
_ORDERS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_LEARNED = ("center", "scale", "standardize", "poly", "bs", "cr")
"""formulaic's transforms, which learn a few numbers from the training data."""
_KNOWN = f"arithmetic, comparisons, C(), I(), and the functions {', '.join(_FUNCTIONS + _LEARNED)}"

Learned = list[dict[str, Any]]
"""What each learning transform of an expression has learned, in the order of their calls."""


@lru_cache(maxsize=4096)
def parse(expression: str) -> ast.expr:
    """The syntax tree, in which a name between backticks is Q("name")."""
    text = _QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", expression)
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise unsupported(expression) from None


def comparisons_first(arguments: str) -> str:
    """A call's arguments, with the brackets that make `a > 1 & b > 0` mean what it does in R and in pandas' query.

    Python's & and | bind more tightly than a comparison. Text that means the same either way comes back as it is.
    """
    words = {"&": " and ", "|": " or "}
    spelled = _LOGIC_SIGNS.sub(lambda found: found[1] or words[found[2]], arguments)
    if spelled == arguments:
        return arguments
    meant = ast.unparse(_AsSigns().visit(copy.deepcopy(parse(f"f({spelled})"))))
    with suppress(InputError):
        if meant == ast.unparse(_AsSigns().visit(copy.deepcopy(parse(f"f({arguments})")))):
            return arguments
    return re.sub(r"\bQ\('([^'`\\]*)'\)", r"`\1`", meant[2:-1])


class _AsSigns(ast.NodeTransformer):
    """Writes `and` and `or` as & and |."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, sign, right), map(self.visit, node.values))


def unsupported(text: str) -> InputError:
    return InputError(
        f"A formula cannot hold {text!r:.80}. It takes {_KNOWN}. Add anything else as a column."
    )


def function_name(node: ast.AST) -> str | None:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func)) if isinstance(node, ast.Call) else None


def column_name(node: ast.AST) -> str | None:
    """The column that a node stands for, if it is nothing more."""
    if isinstance(node, ast.Call) and function_name(node) == "Q" and len(node.args) == 1:
        return str(literal(node.args[0]))
    return node.id if isinstance(node, ast.Name) else None


def literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(
            f"The formula has {ast.unparse(node)!r} where it needs a number, or text in quotes."
        ) from None


def with_columns(node: Any, rename: Callable[[str], str]) -> Any:
    """A copy of a tree in which each column is Q("name"), under the name that `rename` gives it."""
    if isinstance(node, list):
        return [with_columns(item, rename) for item in node]
    if not isinstance(node, ast.AST):
        return node
    if (name := column_name(node)) is not None:
        return ast.Call(ast.Name("Q"), [ast.Constant(rename(name))], [])
    if isinstance(node, ast.Call):
        if function_name(node) not in ("I", *_FUNCTIONS, *_LEARNED):
            raise unsupported(ast.unparse(node))
        return ast.Call(node.func, with_columns(node.args, rename), node.keywords)
    return type(node)(**{name: with_columns(value, rename) for name, value in ast.iter_fields(node)})


@dataclass
class Evaluation:
    """Evaluates one expression on a `table` without nulls. Transforms that have `learned` nothing yet learn from it.

    Values are arrays of numbers or truths, matrices with a column for each part of a basis, or Arrow text.
    Comparisons read `unmoved` where it is given, so that a derivative never meets a step.
    """

    table: pa.Table
    learned: Learned
    unmoved: pa.Table | None = None
    _calls: int = field(default=0, init=False)

    def __call__(self, node: ast.expr) -> Any:
        if (name := column_name(node)) is not None:
            values = cells.flat(self.table[name])
            return values if values.type == pa.string() else values.to_numpy(zero_copy_only=False)
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.full(len(self.table), value, bool if isinstance(value, bool) else float)
            case ast.BinOp(left, operator, right):
                return self._apply(node, operator, left, right)
            case ast.UnaryOp(operator, operand):
                return self._apply(node, operator, operand)
            case ast.BoolOp(operator, operands):
                return reduce(_LOGIC[type(operator)], map(self._numbers, operands))
            case ast.Compare():
                return self._compare(node)
            case ast.Call():
                return self._call(node)
        raise unsupported(ast.unparse(node))

    def _numbers(self, node: ast.expr) -> np.ndarray:
        values = self(node)
        if isinstance(values, pa.Array):
            raise InputError(
                f"The formula computes with {column_name(node)!r}, which holds categories, such as "
                f"{values[0].as_py()!r}. Use it as it is, or compare it with a level."
            )
        if values.ndim > 1:
            raise InputError(
                f"{ast.unparse(node)} makes several terms, so it cannot stand inside an expression."
            )
        return values.astype(np.float64, copy=False)

    def _apply(self, node: ast.expr, operator: ast.AST, *operands: ast.expr) -> np.ndarray:
        if (function := (_OPERATORS | _LOGIC).get(type(operator))) is None:
            raise unsupported(ast.unparse(node))
        return function(*map(self._numbers, operands))

    def _compare(self, node: ast.Compare) -> np.ndarray:
        moved, self.table = self.table, self.table if self.unmoved is None else self.unmoved
        holds = list(map(self._holds, [node.left, *node.comparators], node.ops, node.comparators))
        self.table = moved
        return np.logical_and.reduce(holds)

    def _holds(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> np.ndarray:
        if type(operator) in _ORDERS:
            return _ORDERS[type(operator)](self._numbers(left), self._numbers(right))
        if isinstance(operator, ast.Is | ast.IsNot):
            raise unsupported("is")
        if isinstance(operator, ast.In | ast.NotIn | ast.Eq | ast.NotEq) and isinstance(
            right, ast.List | ast.Tuple
        ):
            same = _is_among(self(left), literal(right), ast.unparse(left))
        elif isinstance(right, ast.Constant):
            same = _is_among(self(left), [right.value], ast.unparse(left))
        else:
            same = self._numbers(left) == self._numbers(right)
        return same if isinstance(operator, ast.In | ast.Eq) else ~same

    def _call(self, node: ast.Call) -> Any:
        name = function_name(node)
        if name == "I" and len(node.args) == 1 and not node.keywords:
            return self(node.args[0])
        if name in _FUNCTIONS and len(node.args) == getattr(np, name).nin and not node.keywords:
            return getattr(np, name)(*map(self._numbers, node.args))
        if name not in _LEARNED or not node.args:
            raise unsupported(ast.unparse(node))
        values, place = self._numbers(node.args[0]), self._calls
        self._calls += 1
        if not np.isfinite(values).all():  # The caller reports these rows.
            return values
        options = {str(one.arg): literal(one.value) for one in node.keywords}
        if place == len(self.learned):
            self.learned.append({})
        try:
            return _transform(name, values, list(map(literal, node.args[1:])), options, self.learned[place])
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise InputError(f"The formula's {ast.unparse(node)} cannot be computed: {error}") from None


def compared_levels(node: ast.expr) -> list[tuple[str, Any]]:
    """Each column that is compared with a constant or a list for equality, with each of those constants."""
    found = []
    for part in ast.walk(node):
        if isinstance(part, ast.Compare) and (name := column_name(part.left)) is not None:
            right = part.comparators[0]
            items = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
            found += [(name, item.value) for item in items if isinstance(item, ast.Constant)]
    return found


def as_level(value: Any) -> str:
    """A constant of a formula, as a category spells it."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def as_truth(value: Any) -> bool | None:
    word = caseless(as_level(value))
    return True if word in YES else False if word in NO else None


def _is_among(values: Any, wanted: list[Any], name: str) -> np.ndarray:
    if isinstance(values, pa.Array):
        return cells.mask(pc.is_in(values, pa.array(map(as_level, wanted), pa.string())))
    numbers: list[Any] = [as_truth(one) if values.dtype == bool else one for one in wanted]
    if odd := [
        one for one, number in zip(wanted, numbers, strict=True) if not isinstance(number, int | float)
    ]:
        kind = "yes and no" if values.dtype == bool else "numbers"
        raise InputError(
            f"The formula compares {name}, which holds {kind}, with {odd[0]!r}. Correct that value."
        )
    return np.isin(values, numbers)


def _transform(name: str, values: np.ndarray, arguments: list, options: dict, learned: dict) -> np.ndarray:
    """Apply one of formulaic's transforms, and keep in `learned` what it learns, in the types of JSON."""
    from formulaic.transforms import TRANSFORMS

    if name == "bs":  # Later values beyond the training range count as its ends.
        options = {"extrapolation": "clip"} | options
    first = 0
    if name == "cr":  # Its full basis adds up to 1, as the intercept does.
        first = 0 if options.pop("include_intercept", True) else 1
    state = {key: dict(enumerate(one)) if name == "poly" else one for key, one in learned.items()}
    if state.get("constraints") is not None:
        state["constraints"] = np.array(state["constraints"])
    found = TRANSFORMS[name](values, *arguments, **options, _state=state)
    if not learned:
        for key, one in state.items():
            learned[key] = np.asarray(
                [one[k] for k in sorted(one)] if isinstance(one, dict) else one
            ).tolist()
    return np.column_stack(list(found.values())[first:]) if isinstance(found, dict) else np.array(found)
