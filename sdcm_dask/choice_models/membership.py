"""A latent-class logit whose classes follow the choosers' traits, by a multinomial logit against class 0.

EM finds the classes without the traits. All parameters are then maximised together from there.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs
from scipy.linalg import block_diag
from scipy.special import log_softmax, logsumexp, softmax

from sdcm_dask.choice_models.maximum import ROUGHLY_FLAT, Maximum, SmoothLoss, covariances, maximise
from sdcm_dask.choice_models.structure import Utilities
from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.fitting.cross_fitting.predictor import Predictor
from sdcm_dask.fitting.forward import Validation
from sdcm_dask.fitting.method import Method
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Training
from sdcm_dask.fitting.tuning.settings import tune
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.inference.data import FitData, features_of
from sdcm_dask.inference.likelihood import total_weight
from sdcm_dask.inference.units import std_errors, to_user_units, with_tests
from sdcm_dask.kernels.choices.problem import ChoiceProblem, first_rows, group_sums
from sdcm_dask.kernels.threads import totals
from sdcm_dask.manifest import ChoiceErrors, Likelihood, Membership
from sdcm_dask.outcomes.choice.coding import ChoiceCoding
from sdcm_dask.outcomes.choice.errors import describe_choices, error_kind, moves_of, reported_errors
from sdcm_dask.outcomes.outcome import EstimateTable, Inferred
from sdcm_dask.results.result import MEMBERSHIP, Result
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import listed, option

Array = np.ndarray


class ClassesByTraits(SmoothLoss):
    """The parameters are each class's utilities, then each later class's log-odds. `of_nodes` has the traits' terms."""

    def __init__(self, recipe: Recipe, traits: Encoding, classes: int) -> None:
        self.utilities, self.traits, self.classes = Utilities(recipe), traits, classes
        self.first_trait = classes * self.utilities.size

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """Each class's coefficients as Logit has them, and the later classes' log-odds."""
        by_class = parameters[: self.first_trait].reshape(self.classes, -1)
        of_traits = parameters[self.first_trait :].reshape(self.classes - 1, -1)
        return np.array(list(map(self.utilities.coefficients, by_class))), of_traits

    def ridge(self, alpha: float) -> Array:
        of_traits = 2.0 * alpha * (np.arange(1 + len(self.traits.terms)) > 0)
        return np.append(
            np.tile(self.utilities.ridge(alpha), self.classes), np.tile(of_traits, self.classes - 1)
        )

    def joint(self, piece: ChoiceProblem, parameters: Array) -> tuple[Array, Array, list[Array]]:
        """Choosers by classes: the log of each prior, and of that times the likelihood; and each class's slopes."""
        (coefficients, of_traits), (nodes, weights) = self.split(parameters), piece.choosers()
        expanded = [piece.loss.expanded(piece.linear(own))[:2] for own in coefficients]
        losses = np.column_stack([group_sums(own, first_rows(piece.rows)) / weights for own, _ in expanded])
        priors = log_priors(piece.of_nodes[nodes], of_traits)
        return priors, priors - losses, [slopes for _, slopes in expanded]

    def loss(self, piece: ChoiceProblem, parameters: Array) -> tuple[float, Array, Array]:
        (nodes, weights), firsts = piece.choosers(), first_rows(piece.rows)
        priors, joint, slopes = self.joint(piece, parameters)
        posterior = np.exp(joint - (total := logsumexp(joint, axis=1))[:, None])
        gradients = [
            share[:, None] * group_sums(self.utilities.gradients(piece, own), firsts)
            for share, own in zip(posterior.T, slopes, strict=True)
        ]
        gaps = weights[:, None] * (np.exp(priors) - posterior)
        gradients += [gap[:, None] * piece.of_nodes[nodes] for gap in gaps.T[1:]]
        return -float(weights @ total), np.hstack(gradients), firsts[:-1]


def log_priors(terms: Array, of_traits: Array) -> Array:
    return np.asarray(log_softmax(np.pad(terms @ of_traits.T, [(0, 0), (1, 0)]), axis=1))


def trait_terms(block: int, store: Store, traits: Encoding) -> Array:
    """A block's nodes by a constant and the traits' terms."""
    terms = features_of(store).node_terms(store, block, traits, len(traits.terms))
    return np.pad(terms.T, [(0, 0), (1, 0)], constant_values=1)


class ClassResult(Result):
    def membership(self) -> pd.DataFrame:
        """The table of `membership.csv`."""
        saved = self.manifest.membership
        assert saved is not None
        rows = product(range(1, len(self.shares)), ["intercept", *saved.traits.terms])
        table = pd.DataFrame(rows, columns=["class", "term"])
        table["estimate"] = (np.array(saved.coefficients) @ to_user_units(saved.traits).T).ravel()
        if not saved.std_error:
            return table
        return with_tests(table.assign(std_error=np.array(saved.std_error, float)), "estimate")

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | ({MEMBERSHIP: self.membership()} if self.manifest.membership else {})

    def estimate_tables(self) -> list[EstimateTable]:
        if not self.manifest.membership:
            return super().estimate_tables()
        table = self.membership()
        names = table.pop("term") + " (class " + table.pop("class").astype(str) + ")"
        reading = "The log-odds of each class against class 0, for one unit of a trait."
        return [*super().estimate_tables(), EstimateTable("Membership", table.set_axis(names.array), reading)]

    def rescored(
        self, tasks: Tasks, store: Store, known: list[Handle], extended: Fitted
    ) -> tuple[Fitted, list[Handle] | None]:
        if (saved := self.manifest.membership) is None:
            return extended, None
        blocks = tasks.map(
            "new-membership", _by_traits, store.numbers, known, extended.blocks, store=store, saved=saved
        )
        return extended._replace(blocks=blocks), None


def _by_traits(block: int, table: pa.Table, fit: BlockFit, store: Store, saved: Membership) -> BlockFit:
    """A node whose choices the fit saw keeps its membership, and any other has that of its traits."""
    priors = np.exp(log_priors(trait_terms(block, store, saved.traits), np.array(saved.coefficients))).T
    seen = table["labeled"].fill_null(False).to_numpy()
    return BlockFit(fit.offsets[:, : len(seen)], np.where(seen, fit.membership[:, : len(seen)], priors))


@dataclass(frozen=True, kw_only=True)
class _TraitPredictor(Predictor):
    model: ClassesByTraits
    problems: list[Handle]
    found: Maximum
    share_slopes: Array
    """The classes' shares by the parameters."""


class ClassMethod(Method):
    result_type: ClassVar[type[Result]] = ClassResult

    def check_graph(self, spec: Spec, store: Store) -> None:
        if not spec.membership:
            return
        if (
            not isinstance(store.recipe.outcome, ChoiceCoding)
            or store.recipe.encoding.formula
            or spec.classes == 1
        ):
            raise InputError(
                f"{option('membership')} needs two classes or more, choices or periods, and traits that are listed in "
                f"{option('features')} and not in a formula."
            )
        _traits(spec, store.recipe)

    def fit(
        self, spec: Spec, training: Training, earlier: Result | None, checkpoint: PathLike | None
    ) -> Result:
        return super().fit(spec, _without_traits(spec, training), earlier, checkpoint)

    def cross_fit(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, validation: Validation | None
    ) -> Predictor:
        if spec.membership and tuned.class_count > 1:
            return _with_traits(tuned, training, optimum, "Fitting the membership")
        return super().cross_fit(spec, tuned, training, optimum, validation)

    def infer(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, predictor: Predictor
    ) -> Inferred:
        if not isinstance(predictor, _TraitPredictor):
            return super().infer(spec, tuned, training, optimum, predictor)
        data, model, found = training.data(tuned), predictor.model, predictor.found
        facts = describe_choices(data._replace(intervals=False), optimum)
        membership = Membership(model.traits, model.split(found.parameters)[1].tolist())
        if spec.intervals:
            errors, of_traits = _errors(data, predictor)
            facts, membership = (
                structs.replace(facts, errors=errors),
                structs.replace(membership, std_error=of_traits),
            )
        likelihood = Likelihood(total_weight(data), -found.loss, len(found.parameters))
        return Inferred({"choices": facts, "membership": membership, "likelihood": likelihood})

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        if not spec.membership:
            return super().predict_fold(spec, fold, without_graph)
        fold = _without_traits(spec, fold)
        spec = spec.changed(**tune(spec, fold, shown=False).chosen)
        fitted = solve_spec(spec, fold)
        fitted = _with_traits(spec, fold, fitted, None).fitted if spec.class_count > 1 else fitted
        return Judged(fold.predictions(fitted), fitted.converged)


def _traits(spec: Spec, recipe: Recipe) -> Encoding:
    known = recipe.trained.encoding
    names = {str(name): match(str(name), known.columns) for name in spec.membership or ()}
    if unknown := [name for name, found in names.items() if found is None]:
        raise InputError(
            f"{option('membership')} names {listed(unknown)}, and the graph's features are "
            f"{listed(known.columns, 20) or 'none'}. List each trait in {option('features')} too."
        )
    return Encoding(tuple(coding for coding in known.codings if coding.column in names.values()))


def _without_traits(spec: Spec, training: Training) -> Training:
    """The traits tell the class, and so leave the utilities."""
    if not spec.membership:
        return training
    recipe = training.store.recipe
    kept = (one for one in recipe.encoding.codings if one.column not in _traits(spec, recipe).columns)
    return replace(
        training, store=replace(training.store, recipe=replace(recipe, encoding=Encoding(tuple(kept))))
    )


def _with_traits(spec: Spec, training: Training, optimum: Fitted, title: str | None) -> _TraitPredictor:
    tasks, store = training.tasks, training.store
    model = ClassesByTraits(store.recipe, _traits(spec, store.recipe), spec.class_count)
    given = store.numbers, training.problems(spec)[0]
    problems = tasks.map("add-traits", _add_traits, *given, store=store, traits=model.traits)
    shares = np.log(np.maximum(optimum.shares, 1e-6))
    of_traits = np.pad((shares[1:] - shares[0])[:, None], [(0, 0), (0, len(model.traits.terms))])
    start = np.append(optimum.coefficients @ model.utilities.basis, of_traits)
    with Progress(title) as progress:
        found = maximise(tasks, problems, model, start, spec.alpha, spec.stop, progress)
    shared: dict[str, Any] = {"model": model, "parameters": found.parameters}
    mass, slopes = totals(tasks.run("class-sums", _share_sums, problems, **shared))
    notices = () if found.converged else (f"The membership did not converge. Raise {option('max_rounds')}.",)
    fitted = optimum._replace(
        coefficients=model.split(found.parameters)[0],
        blocks=tasks.map("class-fit", _block_fit, problems, **shared),
        shares=mass / mass.sum(),
        objective=found.objective,
        converged=found.converged,
        notices=optimum.notices + notices,
    )
    slopes = np.pad(slopes / mass.sum(), [(0, 0), (model.first_trait, 0)])
    return _TraitPredictor(fitted, model=model, problems=problems, found=found, share_slopes=slopes)


def _errors(data: FitData, predictor: _TraitPredictor) -> tuple[ChoiceErrors, list[float | None]]:
    """Those of the classes' coefficients and shares, and of the membership."""
    model, parameters, shares = predictor.model, predictor.found.parameters, predictor.fitted.shares
    found, kind = covariances(data, predictor.problems, model, parameters), error_kind(data, False)
    (rows, units), covariance = model.utilities.reported, getattr(found, kind)
    reported = block_diag(*[units] * model.classes, *[to_user_units(model.traits)] * (model.classes - 1))
    estimable = found.information.determines(reported, ROUGHLY_FLAT)
    count = model.classes * len(rows)
    estimates = (reported @ parameters)[:count].reshape(model.classes, -1)
    errors = reported_errors(data, found, kind, rows, estimates, reported[:count], estimable[:count])
    of_classes = np.pad(
        block_diag(*[model.utilities.basis] * model.classes),
        [(0, 0), (0, len(parameters) - model.first_trait)],
    )
    moved = np.vstack([of_classes, predictor.share_slopes / shares[:, None]])
    share_errors = std_errors(predictor.share_slopes, covariance).tolist()
    of_traits = np.where(estimable, std_errors(reported, covariance), np.nan)[count:]
    return (
        structs.replace(errors, share_errors=share_errors, moves=moves_of(moved @ covariance @ moved.T)),
        [None if np.isnan(error) else float(error) for error in of_traits],
    )


def _add_traits(block: int, problem: ChoiceProblem, store: Store, traits: Encoding) -> ChoiceProblem:
    return problem._replace(of_nodes=trait_terms(block, store, traits))


def _share_sums(problem: ChoiceProblem, model: ClassesByTraits, parameters: Array) -> tuple[Array, Array]:
    """The choosers' weighted priors, and the slopes of that sum in the membership's parameters."""
    nodes, weights = problem.choosers()
    priors = np.exp(log_priors(terms := problem.of_nodes[nodes], model.split(parameters)[1]))
    against = np.eye(model.classes)[:, 1:] - priors[:, None, 1:]
    slopes = np.einsum("ic,ict,ik->ctk", weights[:, None] * priors, against, terms)
    return weights @ priors, slopes.reshape(model.classes, -1)


def _block_fit(problem: ChoiceProblem, model: ClassesByTraits, parameters: Array) -> BlockFit:
    membership = np.exp(log_priors(problem.of_nodes, model.split(parameters)[1]))
    membership[problem.choosers()[0]] = softmax(model.joint(problem, parameters)[1], axis=1)
    return BlockFit(np.zeros((model.classes, len(membership), 0)), membership.T)
