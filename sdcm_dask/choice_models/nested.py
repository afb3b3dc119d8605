"""The nested logit's parameters: the log of each nest's lambda, unless the user holds it."""

import numpy as np
import pandas as pd

from sdcm_dask.choice_models.structure import Structure
from sdcm_dask.errors import InputError
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.store import Recipe
from sdcm_dask.kernels.choices.nested import nested_losses, nested_probabilities
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.outcomes.choice.alternatives import place_of
from sdcm_dask.wording import listed, option

Array = np.ndarray

_LEAST_LAMBDA = 0.05
_FURTHEST_LOG = 12.0


class Nested(Structure):
    def __init__(self, spec: Spec, recipe: Recipe) -> None:
        super().__init__(spec, recipe)
        if spec.nests is None:
            raise InputError(
                f"NestedLogit needs {option('nests')}: groups of the alternatives {listed(self.coding.names, 20)}."
            )
        self.held, self.members = spec.nest_parameters or {}, {}
        if unknown := [name for name in self.held if name not in spec.nests]:
            raise InputError(
                f"{option('nest_parameters')} names {listed(unknown)}, which is no nest. Name only nests."
            )
        self.nest = np.full(self.coding.width, -1)
        for number, (name, members) in enumerate(spec.nests.items()):
            places = [
                place_of(one, self.coding.alternatives, f"A member of the nest {name!r}") for one in members
            ]
            if twice := [self.coding.names[k] for k in places if self.nest[k] >= 0]:
                raise InputError(f"{listed(twice)} is in two nests. Give each alternative at most one.")
            self.nest[places], self.members[name] = (
                number,
                [self.coding.names[k] for k in dict.fromkeys(places)],
            )
        alone = np.flatnonzero(self.nest < 0)
        self.nest[alone] = len(self.members) + np.arange(len(alone))
        self.lambdas = np.array([*(self.held.get(name, 1.0) for name in self.members), *np.ones(len(alone))])
        self.estimated = [
            name for name, members in self.members.items() if len(members) > 1 and name not in self.held
        ]
        self.places, self.own = list(map(list(self.members).index, self.estimated)), len(self.estimated)

    def start(self, logit: Array) -> Array:
        return np.pad(logit, (0, self.own))

    def _lambdas(self, parameters: Array) -> Array:
        lambdas = self.lambdas.copy()
        lambdas[self.places] = np.exp(
            np.clip(parameters[self.utilities.size :], -_FURTHEST_LOG, _FURTHEST_LOG)
        )
        return lambdas

    def loss(self, piece: ChoiceProblem, parameters: Array) -> tuple[float, Array, Array]:
        utilities, (counts, available, weights, _) = (
            piece.linear(self.utilities.coefficients(parameters)),
            piece.loss,
        )
        losses, slopes, of_lambdas = nested_losses(
            utilities, counts, available, self.nest, self._lambdas(parameters)
        )
        gradients = np.hstack([self.utilities.gradients(piece, slopes), of_lambdas[:, self.places]])
        return float(weights @ losses), weights[:, None] * gradients, np.arange(len(losses))

    def respond(self, problem: ChoiceProblem, parameters: Array, money: int | None) -> tuple[Array, Array]:
        utilities = problem.linear(self.utilities.coefficients(parameters))
        found = nested_probabilities(utilities, problem.loss.available, self.nest, self._lambdas(parameters))
        return found[0], found[1] if money is None else found[1] / -parameters[
            self.utilities.first_attribute + money
        ]

    @property
    def own_terms(self) -> list[str]:
        return [f"lambda.{name}" for name in self.estimated]

    def estimates(self, parameters: Array) -> Array:
        of_utilities = self.utilities.reported[1] @ parameters[: self.utilities.size]
        return np.append(of_utilities, self._lambdas(parameters)[self.places])

    def doubts(self, parameters: Array, logit: Array) -> list[str]:
        doubts = []
        for (name, members), size in zip(self.members.items(), self._lambdas(parameters), strict=False):
            if len(members) < 2:
                doubts.append(
                    f"The nest {name!r} has under two alternatives, so its parameter is not identified, and it changes "
                    f"nothing. Add an alternative to it, or leave it out of {option('nests')}."
                )
            elif size > 1 + 1e-6:
                doubts.append(
                    f"The parameter of the nest {name!r} is {size:.2f}, outside the range from 0 to 1 in which "
                    f"choosers maximise utility: {listed(members)} are no closer substitutes than the others. Nest "
                    f"other alternatives, or hold it at 1 in {option('nest_parameters')}."
                )
            elif size < _LEAST_LAMBDA:
                doubts.append(
                    f"The parameter of the nest {name!r} is {size:.2g}, at the edge of its range from 0 to 1, where "
                    "the choice within the nest is certain. Add attributes that tell its alternatives apart, or "
                    "merge them."
                )
        return doubts

    def facts(self, table: pd.DataFrame) -> dict[str, str]:
        facts = {}
        for (name, members), held in zip(self.members.items(), self.lambdas, strict=False):
            text = f"held at {held:g}"
            if name in self.estimated:
                row = table.loc[f"lambda.{name}"]
                text = f"{row['estimate']:.3f}, or mu = 1 / lambda {1 / row['estimate']:.2f}"
                if row.get("std_error", 0) > 0:
                    text += f"; against Logit's 1, z = {(row['estimate'] - 1) / row['std_error']:.1f}"
            facts[f"Nest {name}"] = f"{', '.join(members)}: lambda {text}"
        return facts

    @property
    def reading(self) -> str:
        return "A lambda below 1 makes a nest's alternatives closer substitutes. Its z here is against 0."
