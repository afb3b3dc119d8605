"""One block's share of the objective for choices among several alternatives, as arrays.

    v_sj = W_j.x_s + beta.z_sj + b_ij        for the situation s of the node i
    -sum_sj w_s n_sj log softmax_j(v_s) + alpha |beta|^2 + 2 sum_j (LLGR's penalties on W_j and b_j)

The coefficients are W, term by term and with the constants first, and then beta. Offsets are nodes by alternatives.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdcm_dask.kernels.border import Border
from sdcm_dask.kernels.choices import curvature, passes
from sdcm_dask.kernels.exponential import exponentiate
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.newton.mixing import inner_product, subtract_scaled
from sdcm_dask.kernels.problem import ALL_FREE, Edges, Problem

Array = np.ndarray

_RAREST = 1e-6  # Where an alternative that nobody chose starts, against an equal share.


@dataclass(frozen=True)
class Multinomial:
    """The family of choices. An outcome is a pair: whether it was the likeliest, and the log of the set's size."""

    constants: bool
    metric_names = ("accuracy", "log_loss", "rho_squared")
    ridges = ()
    has_dispersion = False
    flattened_by_noise = True

    def start(self, mean: Array) -> Array:
        """The constants, from each alternative's choices over those that equal shares would give it."""
        if not self.constants:
            return np.empty(0)
        logs = np.log(np.fmax(mean, _RAREST))
        return logs - logs.mean()

    def latent(self, utilities: Array) -> Array:
        return utilities

    def usual_tally(self, _mean: Array) -> float:
        return 0.0

    def held_out_log_likelihood(self, _outcomes: Array, predicted: Array) -> Array:
        return np.log(np.maximum(predicted, 1e-15))

    def metrics(self, outcomes: Array, weights: Array, predicted: Array) -> dict[str, float | None]:
        accuracy, null = np.average(outcomes, axis=0, weights=weights).tolist()
        loss = -float(np.average(self.held_out_log_likelihood(outcomes, predicted), weights=weights))
        return {"accuracy": accuracy, "log_loss": loss, "rho_squared": 1 - loss / null if null else None}


class ChoiceLoss(NamedTuple):
    """`counts` and `available` are situations by alternatives. `fixed` is added to the utilities, if it is given."""

    counts: Array
    available: Array
    weights: Array
    fixed: Array | None = None

    def probability(self, utilities: Array) -> Array:
        odds = passes.below_best(utilities, self.available)
        exponentiate(odds.ravel())
        passes.normalise(odds, self.available)
        return odds

    def expanded(self, utilities: Array, rows: slice = slice(None)) -> tuple[Array, Array, Array, Array]:
        """Each situation's loss; the slopes; the expected counts; the probabilities."""
        below = passes.below_best(utilities, self.available[rows])
        exponentiate((probability := below.copy()).ravel())
        log_totals = np.log(passes.normalise(probability, self.available[rows]))
        return *passes.loss_terms(
            below, log_totals, probability, self.counts[rows], self.weights[rows]
        ), probability

    def derivatives(self, utilities: Array, rows: slice = slice(None)) -> tuple[float, Array, Array]:
        losses, slope, expected, _ = self.expanded(utilities, rows)
        return float(losses.sum()), slope, expected

    def bent(self, utilities: Array, changes: Iterable[Array]) -> Iterator[Array]:
        """How the slopes move with each small change in the utilities."""
        _, _, expected, probability = self.expanded(utilities)
        return (expected * (change - passes.row_sums(probability * change)[:, None]) for change in changes)

    def variance_surplus(self, utilities: Array) -> Array:
        """The variance that the model gives a situation's slopes, less the squares of its single choices' slopes."""
        _, slopes, _, probability = self.expanded(utilities)
        return -2 * self.weights * passes.row_sums(probability * slopes)

    def outcome_sums(self) -> tuple[Array, Array]:
        """Each alternative's choices, and those that equal shares would give it."""
        return self.weights @ self.counts, (self.amounts / self.sizes) @ self.available

    @property
    def amounts(self) -> Array:
        """Each situation's weight times its number of choices."""
        return self.weights * passes.row_sums(self.counts)

    @property
    def firmness(self) -> float:
        return float(self.amounts.sum())

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def outcomes(self) -> Array:
        """The alternative that was chosen most in each situation."""
        return self.counts.argmax(1).astype(np.int8)

    @property
    def sizes(self) -> Array:
        """How many alternatives each situation has."""
        return passes.row_sums(self.available)

    def predictions(self, probability: Array) -> tuple[Array, Array, Array, Array]:
        """For each alternative that was chosen: the outcome, weight and probability, and its situation."""
        situation, chosen = np.nonzero(self.counts)
        likeliest = probability >= probability.max(1, keepdims=True) * (1 - 1e-9)
        hit = likeliest[situation, chosen] / likeliest.sum(1)[situation]
        outcome = np.column_stack([hit, np.log(self.sizes)[situation]])
        return (
            outcome,
            self.weights[situation] * self.counts[situation, chosen],
            probability[situation, chosen],
            situation,
        )


class ChoiceProblem(NamedTuple):
    """As `Problem`, with a row for each situation. `attributes` are terms by situations by alternatives.

    The factor 2 on the offsets' penalties is in `edges` and `gamma`.
    """

    features: Array
    rows: Array
    loss: ChoiceLoss
    edges: Edges
    gamma: Array
    attributes: Array
    constants: bool
    has_offsets: bool
    of_nodes: Array = np.empty(0)
    """Whatever else a model needs of each node: the key of its draws, or the traits that tell its class."""

    @property
    def labels(self) -> ChoiceLoss:
        return self.loss

    @property
    def border(self) -> Border:
        return self.edges.border

    @property
    def free(self) -> Array:
        """As `Problem.free`. All offsets move, or there are none."""
        return ALL_FREE

    @property
    def alternatives(self) -> int:
        return int(self.loss.counts.shape[1])

    @property
    def shifts(self) -> bool:
        """Whether the offsets' means may be moved into the constants."""
        return self.constants and self.has_offsets

    def zero_offsets(self) -> Array:
        return np.zeros((len(self.gamma), self.alternatives * self.has_offsets))

    def ridge(self, alpha: float) -> Array:
        on_terms = np.repeat(
            4.0 * alpha * (np.arange(self.features.shape[1]) >= self.constants), self.alternatives
        )
        return np.append(on_terms, np.full(len(self.attributes), 2.0 * alpha))

    def cut_laplacian(self, offsets: Array, halo: Array) -> Array:
        return passes.cut_laplacian(*self.edges.cut, self.edges.cut_degree, offsets, halo)

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """W as terms by alternatives, and beta."""
        size = self.features.shape[1] * self.alternatives
        return coefficients[:size].reshape(-1, self.alternatives), coefficients[size:]

    def linear(self, coefficients: Array, run: slice = slice(None)) -> Array:
        """W.x + beta.z, in the precision of the coefficients."""
        terms, beta = self.split(coefficients)
        features = self.features[run].astype(terms.dtype, copy=False)
        utilities = np.dot(features, terms)  # `@` is several times slower where there is one term.
        for size, attribute in zip(beta, self.attributes, strict=True):
            subtract_scaled(utilities.ravel(), -size, attribute[run].ravel())
        return utilities

    def transposed(self, values: Array, run: slice = slice(None)) -> Array:
        """The transpose of `linear`."""
        on_terms = self.features[run].astype(values.dtype, copy=False).T @ values
        on_attributes = [
            inner_product(attribute[run].ravel(), values.ravel()) for attribute in self.attributes
        ]
        return np.append(on_terms, on_attributes).astype(float)

    def log_odds(self, coefficients: Array, offsets: Array | None = None, run: slice = slice(None)) -> Array:
        """The utilities."""
        utilities = self.linear(np.asarray(coefficients, np.float64), run)
        if offsets is not None:
            passes.add_rows(offsets, self.rows[run], utilities)
        return utilities if self.loss.fixed is None else utilities + self.loss.fixed[run]

    def regression(self, column: Array | None = None) -> "ChoiceProblem":
        """Without offsets and, with a `column`, with that as a last attribute."""
        attributes = (
            self.attributes
            if column is None
            else np.vstack([self.attributes, column[None]], dtype=np.float32)
        )
        return self._replace(edges=Edges.none(len(self.gamma)), attributes=attributes, has_offsets=False)

    def with_offsets(self, edges: Edges, gamma: Array) -> "ChoiceProblem":
        cut = edges.cut._replace(weights=2 * edges.cut.weights)
        doubled = Edges.with_degrees(edges.inner, edges.scale * np.float32(np.sqrt(2)), cut, edges.border)
        return self._replace(edges=doubled, gamma=2 * gamma, has_offsets=True)

    def with_terms(self, columns: Array) -> "ChoiceProblem":
        return self._replace(features=np.vstack([self.features.T, columns], dtype=np.float32).T)

    def scaled(self, factors: Array) -> "ChoiceProblem":
        column = factors.astype(np.float32)[:, None]
        return self._replace(features=self.features * column, attributes=self.attributes * column)

    def part(self, rows: slice | Array) -> "ChoiceProblem":
        loss = ChoiceLoss._make(None if values is None else values[rows] for values in self.loss)  # type: ignore[index]
        return self._replace(
            features=self.features[rows], rows=self.rows[rows], loss=loss, attributes=self.attributes[:, rows]
        )

    def with_rows_of(self, parts: Sequence["ChoiceProblem"]) -> "ChoiceProblem":
        columns = ((one.features, one.rows, *one.loss[:3]) for one in parts)
        features, rows, *observed = map(np.concatenate, zip(*columns, strict=True))
        attributes = np.ascontiguousarray(np.concatenate([one.attributes for one in parts], axis=1))
        return self._replace(
            features=np.asfortranarray(features), rows=rows, loss=ChoiceLoss(*observed), attributes=attributes
        )

    def information(self, coefficients: Array, shares: Array | float = 1.0) -> Array:
        """The loss's curvature in the coefficients without offsets, with each situation counted by its share."""
        _, _, expected, probability = self.loss.expanded(self.log_odds(coefficients))
        return curvature.exact(self.features, self.attributes, probability, (expected.T * shares).T)

    def row_gradients(self, coefficients: Array) -> Array:
        return self.scores(self.loss.derivatives(self.log_odds(coefficients))[1])

    def scores(self, slopes: Array) -> Array:
        """Each situation's gradient in the coefficients, from its slopes."""
        on_terms = (term[:, None] * slopes for term in self.features.T)
        return np.column_stack([*on_terms, *(passes.row_sums(one * slopes) for one in self.attributes)])

    def leverages(self, coefficients: Array, inverse: Array) -> Array:
        """As a column: the mean, over the directions in which a situation's probabilities can move."""
        _, _, expected, probability = self.loss.expanded(self.log_odds(coefficients))
        sizes, axes = np.linalg.eigh(inverse)
        total = np.zeros(len(self.rows))
        for direction in (axes * np.sqrt(np.maximum(sizes, 0))).T:
            change = self.linear(direction)
            total += passes.row_sums(
                expected * (change - passes.row_sums(probability * change)[:, None]) ** 2
            )
        return (total / np.maximum(self.loss.sizes - 1, 1))[:, None]

    def choosers(self) -> tuple[Array, Array]:
        """The nodes that have situations, and the mean weight of those."""
        firsts = first_rows(self.rows)
        return self.rows[firsts[:-1]], group_sums(self.loss.weights, firsts) / np.diff(firsts)

    def chooser_log_likelihood(self, coefficients: Array, offsets: Array) -> Array:
        """Of all of a chooser's choices, for each unit of its weight."""
        losses = self.loss.expanded(self.log_odds(coefficients, offsets))[0]
        return -group_sums(losses, first_rows(self.rows)) / self.choosers()[1]

    def gradients(self, coefficients: Array, offsets: Array | None, group: Array, groups: int) -> Array:
        """The loss's gradient in the coefficients, for each group of situations."""
        slope = self.loss.derivatives(self.log_odds(coefficients, offsets))[1]
        adding = csr_array((np.ones(len(group)), (group, np.arange(len(group)))), (groups, len(group)))
        columns = [adding @ (term[:, None] * slope) for term in self.features.T]
        return np.column_stack(
            [*columns, *(adding @ passes.row_sums(one * slope) for one in self.attributes)]
        )


AnyProblem = Problem | ChoiceProblem
AnyFamily = Family | Multinomial


def first_rows(rows: Array) -> Array:
    """Where each run of equal values begins, and last where the final one ends."""
    return (
        np.flatnonzero(np.concatenate([[True], rows[1:] != rows[:-1], [True]]))
        if len(rows)
        else np.zeros(1, np.int64)
    )


def group_sums(values: Array, firsts: Array, axis: int = 0) -> Array:
    return (
        values if len(firsts) - 1 == values.shape[axis] else np.add.reduceat(values, firsts[:-1], axis=axis)
    )
