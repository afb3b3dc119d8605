"""The mixed logit's parameters, as `kernels.choices.mixed` names them.

A random coefficient's mean stands in its attribute's place among the utilities' parameters. The free entries of the
factor follow. In willingness-to-pay space, every parameter but the price's is in units of the standardised price.
"""

from copy import copy
from itertools import combinations

import numpy as np
import pandas as pd

from sdcm_dask.choice_models.draws import DEVIATIONS, draw_sets
from sdcm_dask.choice_models.structure import Structure
from sdcm_dask.errors import InputError
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.store import Recipe
from sdcm_dask.kernels.choices.mixed import ChooserRows, Tastes, mixed_losses, mixed_probabilities
from sdcm_dask.kernels.choices.problem import ChoiceLoss, ChoiceProblem, first_rows, group_sums
from sdcm_dask.outcomes.choice.coding import named_attribute
from sdcm_dask.wording import listed, option

Array = np.ndarray

POSTERIOR = "coefficient_"
"""What the name of a column of the choosers' own coefficients begins with."""
_SIGNS = {"lognormal": 1.0, "-lognormal": -1.0}
_FIRST_LOG_SPREAD, _LEAST_START = 0.5, 0.05
_MORE_DRAWS = 4


class Mixed(Structure):
    def __init__(self, spec: Spec, recipe: Recipe) -> None:
        super().__init__(spec, recipe)
        terms = self.coding.attributes.terms
        if spec.random is None:
            raise InputError(
                f"MixedLogit needs {option('random')}: the distribution of some of the attributes "
                f"{listed(terms, 20) or 'of a choice table'}."
            )
        random = {named_attribute(name, terms, option("random")): kind for name, kind in spec.random.items()}
        self.price = None if spec.price is None else named_attribute(spec.price, terms, option("price"))
        if random.get(self.price or "") == "lognormal":
            raise InputError(
                f"A price lowers the utility, so give {self.price!r} the distribution '-lognormal'."
            )
        self.names = sorted(
            {*random, *filter(None, [self.price])}, key=lambda one: (one != self.price, terms.index(one))
        )
        self.kinds = tuple(random.get(name, "fixed") for name in self.names)
        self.attributes = [terms.index(name) for name in self.names]
        self.places = self.utilities.first_attribute + np.array(self.attributes, int)
        self.signs = np.array([_SIGNS.get(kind, 0.0) for kind in self.kinds])
        self.related = [k for k, kind in enumerate(self.kinds) if spec.correlated and kind.endswith("normal")]
        if spec.correlated and len(self.related) < 2:
            raise InputError(
                f"{option('correlated')} needs two normal or log-normal coefficients. Leave it out."
            )
        self.free = (
            np.diag([kind != "fixed" for kind in self.kinds]).astype(bool).reshape(2 * [len(self.kinds)])
        )
        self.free[np.ix_(self.related, self.related)] = np.tri(len(self.related), dtype=bool)
        self.own, self.units_are_choosers = int(self.free.sum()), spec.panel and bool(random)
        self.draws, self.seed = spec.draws if random else 1, spec.seed

    @property
    def work(self) -> int:  # type: ignore[override]
        return self.draws // 2

    def ridge(self, alpha: float) -> Array:
        """A ridge on the log of a coefficient would pull it toward 1, and not toward 0."""
        ridge = super().ridge(alpha)
        ridge[self.places[self.signs != 0]] = 0
        return ridge

    def refined(self) -> Structure | None:
        finer = copy(self)
        finer.draws, finer.seed = _MORE_DRAWS * self.draws, self.seed + 1
        return finer if self.own else None

    def start(self, logit: Array) -> Array:
        start = logit.copy()
        if self.price:
            start /= (size := max(abs(logit[self.places[0]]), _LEAST_START))
            start[self.places[0]] = -size
        sizes, is_log = np.maximum(np.abs(start[self.places]), _LEAST_START), self.signs != 0
        start[self.places[is_log]] = np.log(sizes[is_log])
        return np.append(start, np.diag(np.where(is_log, _FIRST_LOG_SPREAD, sizes / 2 + 0.1))[self.free])

    # The likelihood

    def _tastes(self, parameters: Array) -> Tastes:
        draws = draw_sets(self.kinds, self.draws, self.seed)
        return Tastes(
            draws, parameters[self.places], self._factor(parameters), self.free, self.signs, bool(self.price)
        )

    def _factor(self, parameters: Array) -> Array:
        factor = np.zeros(self.free.shape)
        factor[self.free] = parameters[self.utilities.size :]
        return factor

    def _panel(self, piece: ChoiceProblem, parameters: Array, firsts: Array, sets: int) -> ChooserRows:
        """The situations from each of the `firsts` on share their draws."""
        fixed = parameters.copy()
        fixed[self.places] = 0
        fixed[self.places[: bool(self.price)]] = -1
        rows, of_choosers = firsts[:-1], first_rows(piece.rows)
        within = rows - of_choosers[np.searchsorted(of_choosers, rows, "right") - 1]
        picked = ((piece.of_nodes[piece.rows[rows]] % np.uint64(sets)).astype(np.int64) + within) % sets
        attributes = np.ascontiguousarray(piece.attributes[self.attributes], np.float64)
        return ChooserRows(
            piece.linear(self.utilities.coefficients(fixed)), attributes, piece.loss.available, firsts, picked
        )

    def _simulate(
        self, piece: ChoiceProblem, parameters: Array, together: bool
    ) -> tuple[Array, tuple[Array, ...]]:
        firsts, tastes = (
            first_rows(piece.rows) if together else np.arange(len(piece.rows) + 1),
            self._tastes(parameters),
        )
        return firsts, mixed_losses(
            self._panel(piece, parameters, firsts, len(tastes.draws)), piece.loss.counts, tastes
        )

    def loss(self, piece: ChoiceProblem, parameters: Array) -> tuple[float, Array, Array]:
        piece, rows = (piece, np.arange(len(piece.rows))) if self.units_are_choosers else _one_by_one(piece)
        firsts, (losses, slopes, of_means, of_factor, _) = self._simulate(
            piece, parameters, self.units_are_choosers
        )
        gradients = group_sums(self.utilities.gradients(piece, slopes), firsts)
        gradients[:, self.places] = of_means
        weights = group_sums(piece.loss.weights, firsts) / np.diff(firsts)
        gradients = weights[:, None] * np.hstack([gradients, of_factor[:, self.free]])
        return float(weights @ losses), gradients, rows[firsts[:-1]]

    def respond(self, problem: ChoiceProblem, parameters: Array, money: int | None) -> tuple[Array, Array]:
        tastes = self._tastes(parameters)
        panel = self._panel(problem, parameters, first_rows(problem.rows), len(tastes.draws))
        if money is None:
            return mixed_probabilities(panel, tastes, -2)
        if money in self.attributes:
            return mixed_probabilities(panel, tastes, self.attributes.index(money))
        probabilities, largest = mixed_probabilities(panel, tastes, -1)
        return probabilities, largest / -parameters[self.utilities.first_attribute + money]

    def check_money(self, place: int) -> None:
        name = self.coding.attributes.terms[place]
        if self.price and name != self.price:
            raise InputError(f"This model's money is {self.price!r}, its {option('price')}. Name that.")
        if name in self.names and (kind := self.kinds[self.names.index(name)]) not in ("fixed", *_SIGNS):
            raise InputError(
                f"The coefficient of {name!r} is {kind}, and so may be near 0 for some choosers, whose money values "
                "then have no mean. Make it fixed or '-lognormal'."
            )

    def chooser_columns(self, problem: ChoiceProblem, parameters: Array) -> dict[str, Array]:
        """Without a panel, a chooser has the mean over their situations. One without choices has the population's."""
        means = np.tile(self._moments(parameters)[0], (len(problem.of_nodes), 1))
        posterior = self._simulate(problem, parameters, self.units_are_choosers)[1][-1] * self._units
        firsts = first_rows(problem.rows)
        if not self.units_are_choosers:
            posterior = group_sums(posterior, firsts) / np.diff(firsts)[:, None]
        means[problem.rows[firsts[:-1]]] = posterior
        return {
            f"{POSTERIOR}{name}": means[:, k] for k, name in enumerate(self.names) if self.kinds[k] != "fixed"
        }

    # What is reported

    @property
    def _money(self) -> float:
        """The user's units in one unit of the parameters."""
        return float(self.coding.attributes.scale[self.attributes[0]]) if self.price else 1.0

    @property
    def _units(self) -> Array:
        """Likewise for each random coefficient."""
        units = self._money / self.coding.attributes.scale[self.attributes]
        units[: bool(self.price)] /= self._money
        return units

    def _moments(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The coefficients' means and standard deviations in the user's units, and the length of each one's factor."""
        centres, spreads = parameters[self.places], np.linalg.norm(self._factor(parameters), axis=1)
        is_log, deviations = self.signs != 0, spreads * [DEVIATIONS.get(kind, 1.0) for kind in self.kinds]
        means = centres.copy()
        means[is_log] = self.signs[is_log] * np.exp(centres[is_log] + spreads[is_log] ** 2 / 2)
        deviations[is_log] = np.abs(means[is_log]) * np.sqrt(np.expm1(spreads[is_log] ** 2))
        return means * self._units, deviations * self._units, spreads

    def _own_rows(self, parameters: Array) -> dict[str, float]:
        (_, deviations, spreads), units, factor = (
            self._moments(parameters),
            self._units,
            self._factor(parameters),
        )
        rows = {f"sd.{name}": deviations[k] for k, name in enumerate(self.names) if self.kinds[k] != "fixed"}
        for k, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            if kind in _SIGNS:
                rows |= {
                    f"log_mean.{name}": parameters[self.places[k]] + np.log(units[k]),
                    f"log_sd.{name}": spreads[k],
                }
            elif kind in DEVIATIONS:
                rows[f"half_width.{name}"] = spreads[k] * units[k]
        for k, m in combinations(self.related, 2):
            rows[f"cor.{self.names[k]}.{self.names[m]}"] = factor[k] @ factor[m] / (spreads[k] * spreads[m])
        return rows

    @property
    def own_terms(self) -> list[str]:
        return list(self._own_rows(np.ones(self.utilities.size + self.own)))

    def estimates(self, parameters: Array) -> Array:
        estimates = self._money * self.utilities.reported[1] @ parameters[: self.utilities.size]
        estimates[self.attributes] = self._moments(parameters)[0]
        return np.append(estimates, list(self._own_rows(parameters).values()))

    def doubts(self, parameters: Array, logit: Array) -> list[str]:
        doubts = []
        for name, kind, sign, size in zip(
            self.names, self.kinds, self.signs, logit[self.places], strict=True
        ):
            if name == self.price and size > 0:
                doubts.append(
                    f"Logit finds that {name!r} raises the utility, so willingness to pay has no meaning. Check the "
                    f"column, or leave out {option('price')}."
                )
            elif sign * size < 0:
                doubts.append(
                    f"A {kind!r} coefficient is {'above' if sign > 0 else 'below'} 0 for everyone, and Logit finds the "
                    f"other sign for {name!r}. Use {'-lognormal' if sign > 0 else 'lognormal'!r}, or 'normal'."
                )
        return doubts

    def facts(self, table: pd.DataFrame) -> dict[str, str]:
        pairs = [
            f"{name} {kind}" for name, kind in zip(self.names, self.kinds, strict=True) if kind != "fixed"
        ]
        each = "chooser" if self.units_are_choosers else "situation"
        facts = {
            "Random": f"{', '.join(pairs)}; {self.draws:,} quasi-random draws for each {each}"
            if pairs
            else "none"
        }
        return facts | ({"Space": f"willingness to pay, in units of {self.price}"} if self.price else {})

    @property
    def reading(self) -> str:
        text = "A random coefficient's row has its mean, and sd its standard deviation among the choosers."
        money = f" All but {self.price}'s are what choosers would pay for one unit more, in units of {self.price}."
        return text + (money if self.price else "")


def _one_by_one(piece: ChoiceProblem) -> tuple[ChoiceProblem, Array]:
    """With a situation for each alternative that was chosen, weighted by its count; and the row that it came from."""
    counts, available, weights, _ = piece.loss
    rows, chosen = np.nonzero(counts)
    if len(rows) == len(counts) and counts.max(initial=1) == 1 == counts[rows, chosen].min(initial=1):
        return piece, rows
    single = np.eye(counts.shape[1], dtype=np.float32)[chosen]
    return piece.part(rows)._replace(
        loss=ChoiceLoss(single, available[rows], weights[rows] * counts[rows, chosen])
    ), rows
