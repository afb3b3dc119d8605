"""95% prediction intervals, from the errors of held-out predictions.

A node's evidence is the number of its neighbours whose labels the fit saw. The variance of its error has a part that
all nodes share, and one that is divided by 1 + its evidence.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import gammaln, stdtrit

from sdcm_dask.columns.neighbors import Neighbors, OneKind
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.manifest import Manifest
from sdcm_dask.outcomes.measured.outcome import Measured
from sdcm_dask.outcomes.scores import LeftOut, NodeFacts
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import counted, option

Array = np.ndarray

TAILS = (0.025, 0.975)
_UNKNOWNS = np.geomspace(0.1, 50, 40)
_ENOUGH_FOR_QUANTILES = 80  # With fewer errors, their tails are taken to be normal.
_MOST_ROWS = 200_000
_LOG_BOUNDS = (-20.0, 14.0)


class HeldOutRows(NamedTuple):
    """`stretch` is how much larger errors are on new labels, where fixed effects have seen the held-out ones."""

    outcomes: Array
    predicted: Array
    evidence: Array
    stretch: float


@dataclass(frozen=True)
class AmountErrors:
    """An interval reaches from `lower` to `upper` times sqrt(1 + `unknown` / (1 + evidence)) around its prediction."""

    labels: int
    lower: float
    upper: float
    unknown: float

    @classmethod
    def fitted(cls, rows: HeldOutRows) -> Self:
        """`unknown` has the best likelihood under Laplace's distribution, which few large errors do not sway."""
        errors = rows.stretch * (rows.outcomes - rows.predicted)

        def loss(unknown: float) -> float:
            sizes = np.sqrt(1 + unknown / (1 + rows.evidence))
            return float(np.log(np.abs(errors / sizes).mean() + 1e-300) + np.log(sizes).mean())

        unknown = float(min(_UNKNOWNS, key=loss)) if np.ptp(rows.evidence) else 0.0
        errors = errors / np.sqrt(1 + unknown / (1 + rows.evidence))
        if len(errors) >= _ENOUGH_FOR_QUANTILES:
            lower, upper = np.quantile(errors, TAILS, method="weibull")
        else:
            lower, upper = stdtrit(len(errors), TAILS) * np.sqrt(np.mean(errors**2))
        return cls(len(errors), float(lower), float(upper), unknown)

    def bounds(self, predicted: Array, evidence: Array | float) -> tuple[Array, Array]:
        sizes = np.sqrt(1 + self.unknown / (1 + evidence))
        return predicted + self.lower * sizes, predicted + self.upper * sizes


@dataclass(frozen=True)
class CountErrors:
    """A count with the mean m is negative binomial, and its variance is
    m (1 + `linear`) + m^2 (`quadratic` + `unknown` / (1 + evidence)).
    """

    labels: int
    linear: float
    quadratic: float
    unknown: float
    dispersion: float = 1.0
    """Pearson's, of the held-out counts."""

    @classmethod
    def fitted(cls, rows: HeldOutRows) -> "CountErrors":
        from scipy.optimize import minimize

        counts, expected = rows.outcomes[:, 0], np.maximum(rows.predicted * rows.outcomes[:, 1], 1e-12)
        uses_graph = bool(np.ptp(rows.evidence))

        def errors(logs: Array, stretch: float = 1.0) -> "CountErrors":
            linear, quadratic, unknown = (stretch**2 * np.exp(logs)).tolist()
            return cls(len(counts), linear + stretch**2 - 1, quadratic, unknown * uses_graph)

        def loss(logs: Array) -> float:
            surplus = errors(logs).surplus(expected, rows.evidence)
            size = expected / surplus
            each = (
                gammaln(counts + size)
                - gammaln(size)
                - (counts + size) * np.log1p(surplus)
                + counts * np.log(surplus)
            )
            return -float(each.mean())

        found = minimize(
            loss, np.log([0.3, 0.1, 0.1]), method="L-BFGS-B", jac="3-point", bounds=[_LOG_BOUNDS] * 3
        )
        return replace(
            errors(found.x, rows.stretch), dispersion=float(np.mean((counts - expected) ** 2 / expected))
        )

    def surplus(self, expected: Array, evidence: Array | float) -> Array:
        """The variance over the mean, less 1."""
        return np.maximum(self.linear + expected * (self.quadratic + self.unknown / (1 + evidence)), 1e-4)

    def bounds(self, predicted: Array, evidence: Array | float) -> tuple[Array, Array]:
        from scipy.stats import nbinom

        surplus = self.surplus(expected := np.clip(predicted, 1e-12, 1e15), evidence)
        lower, upper = (nbinom.ppf(tail, expected / surplus, 1 / (1 + surplus)) for tail in TAILS)
        return lower, upper


class WithIntervals(Measured):
    """An outcome whose `errors` are None until a fit with held-out predictions has measured them."""

    errors: AmountErrors | CountErrors | None

    @abstractmethod
    def with_errors_of(self, rows: HeldOutRows) -> Self: ...

    def judged_by(
        self, tasks: Tasks, store: Store, facts: list[Handle], left_out: list[Handle], uses_graph: bool
    ) -> Self:
        evidence = labeled_neighbors(tasks, store, facts) if uses_graph else [None] * len(facts)
        labels = sum(tasks.run("count-labels", _row_count, left_out))
        shared = {"store": store, "rate": 2 * _MOST_ROWS / labels}
        parts = tasks.run("held-out-errors", _held_out_rows, store.numbers, left_out, evidence, **shared)
        *columns, keys = map(np.concatenate, zip(*parts, strict=True))
        sample = np.argsort(keys)[:_MOST_ROWS]
        groups = len(coding.levels) if (coding := store.recipe.encoding.groups) else 0
        outcomes, predicted, known = (values[sample] for values in columns)
        return self.with_errors_of(HeldOutRows(outcomes, predicted, known, labels / max(labels - groups, 1)))

    def evidence(self, tasks: Tasks, store: Store, facts: list[Handle]) -> list[Handle] | None:
        return labeled_neighbors(tasks, store, facts) if self.errors and self.errors.unknown else None

    def interval_columns(
        self, predicted: Array, held_out: Array | None, evidence: Array | None
    ) -> dict[str, Any]:
        """An interval lies around the prediction that did not see the node's label, and holds the other too."""
        if self.errors is None or held_out is None:
            return {}
        lower, upper = self.errors.bounds(held_out, 0.0 if evidence is None else evidence)
        return {"lower": np.minimum(lower, predicted), "upper": np.maximum(upper, predicted)}

    def fit_facts(self, fit: Manifest) -> dict[str, str]:
        if self.errors is None:
            text = (
                f"no intervals, since the fit was not cross-fitted; for those, pass {option('lam', 'auto')}"
            )
        else:
            labels = counted(self.errors.labels, "held-out label")
            text = f"each has a 95% interval, from the errors of {labels}"
            text += ", and wider for nodes with few labelled neighbours" if self.errors.unknown > 1e-4 else ""
        return super().fit_facts(fit) | {"Predictions": text}


def labeled_neighbors(tasks: Tasks, store: Store, facts: list[Handle]) -> list[Handle]:
    """Each node's evidence. A shared value counts as one neighbour, by the share of its other nodes with labels."""
    neighbors = Neighbors(tasks, store, None, store.mean_weight)
    labeled = tasks.map("mark-labels", _labeled, facts, [block.values for block in store.blocks])
    return tasks.map("count-evidence", _evidence, neighbors.edges, neighbors.mean(labeled))


def _labeled(facts: NodeFacts, values: int) -> Array:
    return np.pad(facts.labeled.astype(np.float64), (0, values))[None]


def _evidence(edges: OneKind, shares: Array) -> Array:
    return np.maximum(np.nan_to_num(shares[0]) * edges.counts(), 0)[: edges.nodes]


def _row_count(left_out: LeftOut) -> int:
    return len(left_out.rows)


def _held_out_rows(
    block: int, left_out: LeftOut, evidence: Array | None, store: Store, rate: float
) -> tuple[Array, ...]:
    """About a share `rate` of the rows. The last array has a random number for each, which no block changes."""
    keys = random_by_id(block, store, np.uint64(4))[left_out.rows]
    kept = keys / 2.0**64 <= rate
    observed, nodes = store.recipe.outcome.observations(store, block), left_out.rows[kept]
    return (
        observed.outcome[np.searchsorted(observed.node, nodes)],
        left_out.probability[kept],
        np.zeros(len(nodes)) if evidence is None else evidence[nodes],
        keys[kept],
    )
