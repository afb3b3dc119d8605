"""How the probabilities of the alternatives respond to a chooser's feature, and each to its own attribute."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.store import Recipe, Store, column
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.effects import EffectPlan, EffectRows, binary_columns
from sdcm_dask.kernels.choices import passes
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.outcomes.choice.coding import FIRST, ChoiceCoding, coding_of
from sdcm_dask.outcomes.choice.problems import chooser_features, stored_rows
from sdcm_dask.solvers.block_sums import pieces
from sdcm_dask.terms.contrasts import contrasts

Array = np.ndarray


def effect_plan(data: FitData) -> EffectPlan:
    """Of two alternatives, the effects on one are those on the other with the opposite sign, and so are left out."""
    recipe = data.store.recipe
    coding = coding_of(data.store.recipe)
    binary = binary_columns(data.tasks, data.store)
    compared = contrasts(coding.attributes, coding.trained_attributes.encoding, binary)
    compared += contrasts(recipe.encoding, recipe.trained.encoding, binary)
    # A trait in the utility moves all alternatives at once, which these rows do not work out.
    compared = [one for one in compared if one.terms.column not in coding.shared_columns]
    return EffectPlan(compared, [coding.names[k] for k in _reported(coding)], _choice_rows)


def _reported(coding: ChoiceCoding) -> list[int]:
    mirrored = coding.width == 2 and not coding.attribute_count
    return [1 - coding.reference] if mirrored else list(range(coding.width))


def _choice_rows(
    store: Store,
    block: int,
    hidden: Array | None,
    problem: ChoiceProblem,
    factors: Array | None,
    coefficients: Array,
) -> Iterator[EffectRows]:
    recipe = store.recipe
    rows = stored_rows(store, block, None if hidden is None else ~hidden, observed=True)
    starts = np.append(np.flatnonzero(column(rows, FIRST, bool)), len(rows))
    features = chooser_features(store, block, rows.filter(rows[FIRST]), recipe.encoding.columns)
    for run, part in pieces(problem, len(coefficients)):
        piece = cast(ChoiceProblem, part)
        own = np.ones(len(piece.rows)) if factors is None else factors[run]
        yield _FeatureRows(recipe, piece, own, coefficients, features[run])
        if coding_of(recipe).attribute_count:
            yield _AttributeRows(recipe, piece, own, coefficients, rows[starts[run.start] : starts[run.stop]])


class _Situations(EffectRows):
    """A change of the design is a problem whose terms and attributes are 0 but for those that move."""

    def __init__(
        self, recipe: Recipe, problem: ChoiceProblem, factors: Array, coefficients: Array, table: pa.Table
    ) -> None:
        self.recipe, self.problem, self.factors, self.coefficients = recipe, problem, factors, coefficients
        self.features, self.weights = table, problem.loss.amounts
        self.utilities = problem.log_odds(coefficients)

    @cached_property
    def probability(self) -> Array:
        return self.problem.loss.probability(self.utilities)

    @abstractmethod
    def changes(self, places: list[int], values: Array) -> Iterator[tuple[ChoiceProblem, list[int]]]:
        """The changes that set these terms to `values`, with the alternatives to report."""

    def level(self, places: list[int], terms: Array) -> Array:
        lines = []
        for change, alternatives in self.changes(places, terms):
            probability = self.problem.loss.probability(self.utilities + change.linear(self.coefficients))
            for j in alternatives:
                expected, response = self._response(probability, j)
                lines.append(
                    np.append(expected.sum(), self.problem.transposed(response) + change.transposed(response))
                )
        return np.array(lines)

    def _response(self, probability: Array, alternative: int) -> tuple[Array, Array]:
        """An alternative's expected count in each situation, and that count's derivatives in the utilities."""
        expected = self.problem.loss.amounts * probability[:, alternative]
        response = -expected[:, None] * probability
        response[:, alternative] += expected
        return expected, response

    def _unchanged(self) -> ChoiceProblem:
        problem = self.problem
        return problem._replace(
            features=np.zeros(problem.features.shape), attributes=np.zeros(problem.attributes.shape)
        )

    def class_counts(self) -> Array:
        return np.zeros((self.problem.alternatives, len(self.recipe.encoding.terms) + 1))


class _FeatureRows(_Situations):
    def changes(self, places: list[int], values: Array) -> Iterator[tuple[ChoiceProblem, list[int]]]:
        encoding = self.recipe.encoding
        if not self.problem.constants:  # Without constants, the terms are not centred.
            values = values + (encoding.center / encoding.scale)[places, None]
        change, columns = self._unchanged(), np.array(places) + self.problem.constants
        change.features[:, columns] = (values * self.factors).T - self.problem.features[:, columns]
        yield change, _reported(coding_of(self.recipe))

    def slope(self, places: list[int], derivatives: Array, weights: Array) -> Array:
        """The `derivatives` are 0 where a value is missing, so all situations may count."""
        change, lines = self._unchanged(), []
        change.features[:, np.array(places) + self.problem.constants] = (derivatives * self.factors).T
        rise = change.linear(self.coefficients)
        rise -= passes.row_sums(self.probability * rise)[:, None]
        for j in _reported(coding_of(self.recipe)):
            expected, response = self._response(self.probability, j)
            bend = response * rise[:, j, None] - expected[:, None] * self.probability * rise
            gradient = self.problem.transposed(bend) + change.transposed(response)
            lines.append(np.append(expected @ rise[:, j], gradient))
        return np.array(lines)

    def class_counts(self) -> Array:
        loss, first = self.problem.loss, int(self.problem.constants)
        present = self.problem.features[:, first : first + len(self.recipe.encoding.terms)] != 0
        return np.column_stack([(loss.counts.T > 0).astype(float) @ present, loss.outcome_sums()[0]])


class _AttributeRows(_Situations):
    """The table has a row for each available alternative, and these share their situation's weight."""

    def __init__(
        self, recipe: Recipe, problem: ChoiceProblem, factors: Array, coefficients: Array, table: pa.Table
    ) -> None:
        super().__init__(
            recipe, problem, factors, coefficients, table.select(coding_of(recipe).attributes.columns)
        )
        self.situation, self.alternative = np.nonzero(problem.loss.available)
        self.weights = (problem.loss.amounts / problem.loss.sizes)[self.situation]

    def changes(self, places: list[int], values: Array) -> Iterator[tuple[ChoiceProblem, list[int]]]:
        for j in range(self.problem.alternatives):
            change, own = self._unchanged(), self.alternative == j
            situations = self.situation[own]
            for place, moved in zip(places, values[:, own] * self.factors[situations], strict=True):
                change.attributes[place, situations, j] = (
                    moved - self.problem.attributes[place, situations, j]
                )
            yield change, [j]

    def slope(self, places: list[int], derivatives: Array, weights: Array) -> Array:
        """An alternative's own attribute moves only its own utility, so all alternatives are taken at once."""
        problem, probability = self.problem, self.probability
        steepness, in_log_p, centred = self._sensitivities
        if derivatives.shape[1] == probability.size:  # Every alternative is available.
            moved = derivatives.reshape(len(places), *probability.shape)
        else:
            moved = np.zeros((len(places), *probability.shape))
            for values, derivative in zip(moved, derivatives, strict=True):
                values[problem.loss.available] = derivative
        rise = np.tensordot(problem.split(self.coefficients)[1][places], moved, 1)
        bend = in_log_p * rise
        on_terms = [np.diag(term @ bend) - (bend.T * term) @ probability for term in problem.features.T]
        on_attributes = np.column_stack([passes.column_products(bend, one) for one in centred])
        on_attributes[:, places] += np.column_stack([passes.column_products(steepness, one) for one in moved])
        return np.column_stack([passes.column_products(steepness, rise), *on_terms, on_attributes])

    @cached_property
    def _sensitivities(self) -> tuple[Array, Array, Array]:
        """Each expected count's slope in its own utility, that slope's own in log p, and the centred attributes."""
        probability, attributes = self.probability, self.problem.attributes
        expected = (self.problem.loss.amounts * self.factors)[:, None] * probability
        centred, unused = np.empty(attributes.shape), np.empty(probability.shape)
        for attribute, own in zip(attributes, centred, strict=True):
            passes.centre(attribute, probability, expected, own, unused)
        return expected * (1 - probability), expected * (1 - 2 * probability), centred
