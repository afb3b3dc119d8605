"""`fit.json` as a typed record. `docs/reference/formats.md` describes its fields."""

import math
from typing import Any

import msgspec

from sdcm_dask.columns.layout import ColumnPlan
from sdcm_dask.findings import Audit
from sdcm_dask.graph.store import Recipe
from sdcm_dask.terms.encoding import Encoding

MODEL_NAMES = {
    "llgr": "LLGR",
    "lcgr": "LCGR",
    "logit": "Logit",
    "glm": "GLM",
    "latent-class": "Latent-class logit",
    "nested": "NestedLogit",
    "mixed": "MixedLogit",
    "boosted": "Boosted",
    "peers": "PeerEffects",
}

_CONSTANT = 1e-6  # The deviation of a standardised term.

Numbers = dict[str, Any]
"""Named numbers, such as a round's residuals or a fold's metrics. One that is undefined is None."""


class Spread(msgspec.Struct, frozen=True):
    """Standard deviations: of the two parts of the log-odds, and of each term among the labelled nodes."""

    features: float
    offsets: float
    terms: list[float]


class Intervals(msgspec.Struct, frozen=True):
    """The corrected coefficients, standardised; their errors, in the user's units; and the mean of p (1 - p)."""

    corrected: list[float]
    std_error: list[float | None]
    mean_slope: float
    robust: list[float | None] | None = None
    clustered: list[float | None] | None = None
    """A logit's sandwich errors, in the user's units."""
    kind: str | None = None
    """The kind of errors that the user asked for."""

    @property
    def reported(self) -> tuple[str, list[Any]]:
        """The kind of errors that the intervals use, and those errors."""
        kind = self.kind or ("clustered" if self.clustered else "classical")
        return kind, self.std_error if kind == "classical" else getattr(self, kind)


class Effect(msgspec.Struct, frozen=True):
    """An average marginal effect, or None if it is not estimable. A number has its `spread` among labelled nodes."""

    term: str
    effect: float | None = None
    std_error: float | None = None
    spread: float | None = None
    alternative: str | None = None
    """Whose probability changes; or, of peer effects, whether it is the direct, the indirect or the total one."""


class Effects(msgspec.Struct, frozen=True):
    """The errors allow for so many `clusters`, or else are of the given `kind`."""

    rows: list[Effect]
    clusters: int | None
    notices: list[str]
    kind: str = "robust"


class Likelihood(msgspec.Struct, frozen=True):
    """The `weight` of the labels. Without offsets, also their log-likelihood, and the number of free parameters."""

    weight: float
    value: float | None = None
    parameters: int | None = None


class Residuals(msgspec.Struct, frozen=True):
    """Of a `GLM`, on the labels that it saw. The `dispersion` is Pearson's: their variance over the model's."""

    metrics: Numbers
    dispersion: float = 1.0
    overdispersed: bool = False
    """Whether counts clearly vary more than Poisson's distribution allows."""


class ChoiceErrors(msgspec.Struct, frozen=True):
    """Each list has a number for each row of the coefficients' table, in the user's units, or None if not estimable.

    The `clustered` errors are by the graph's clusters, or else by chooser.
    """

    corrected: list[float]
    classical: list[float | None]
    robust: list[float | None]
    clustered: list[float | None]
    clusters: int
    kind: str
    """Which of the three the intervals use."""
    attribute_covariance: list[list[list[float]]]
    """Of that kind, in each class."""
    share_errors: list[float]
    notices: list[str] = []
    moves: list[list[float]] = []
    """Changes of the parameters whose outer products add up to their covariance, or nearly so if they are many."""


class StructureFit(msgspec.Struct, frozen=True):
    """Of a nested or a mixed logit: its `parameters`, and the log-likelihood of the Logit with the same terms."""

    parameters: list[float]
    logit_log_likelihood: float
    logit_parameters: int
    notices: list[str] = []


class Membership(msgspec.Struct, frozen=True):
    """The log-odds of each latent class against class 0, by a constant and the standardised terms of the `traits`."""

    traits: Encoding
    coefficients: list[list[float]]
    std_error: list[float | None] = []
    """In the user's units."""


class ChoiceFacts(msgspec.Struct, frozen=True):
    """About the choices that the fit saw: their `situations`, and each alternative's share of them."""

    situations: int
    null_log_likelihood: float
    """Under equal shares of the available alternatives."""
    shares: list[float]
    errors: ChoiceErrors | None
    constants_log_likelihood: float | None = None
    """Under a constant for each alternative, and nothing else."""


class NetworkTest(msgspec.Struct, frozen=True):
    """Whether nodes within so many `steps` have similar residuals under a plain logit. The test is one-sided.

    For `Boosted`, it is whether the held-out loss is lower than that of the same model without the graph.
    """

    z: float
    p_value: float
    steps: int

    @property
    def rejects(self) -> bool:
        return self.p_value < 0.05


class KindWorth(msgspec.Struct, frozen=True):
    """A kind's weight, with the largest at 1; its size; and the rise in left-out log loss without it, if tuned."""

    weight: float
    edges: int
    shared_values: int
    loss_without: float | None


class CrossFitQuality(msgspec.Struct, frozen=True):
    """The `slope` of the labels on the left-out offsets, and the held-out metrics of the model and of a logit."""

    folds: int
    labels: int
    slope: float
    alpha: float
    """The ridge on the coefficients in that regression."""
    model: Numbers
    logit: Numbers
    offset_spread: float | None = None
    """The deviation of the scores' offsets, with each labelled node's from the fit that left it out."""


class Importance(msgspec.Struct, frozen=True):
    """A part of the explanations: the mean distance of its contributions from the `usual` one."""

    kind: str
    part: str
    link: str | None
    importance: float
    usual: float


class Boosting(msgspec.Struct, frozen=True):
    """The log-odds are the `intercept` plus each member's times its weight."""

    plan: ColumnPlan
    logits: list[list[float]]
    """The coefficients behind the residuals: from all labels, then with each fold hidden."""
    intercept: float
    weights: dict[str, float]
    trees: dict[str, int]
    digests: dict[str, str]
    labels: int
    """How many trained the trees."""
    unused: list[str]
    """The kinds of link whose columns no tree reads."""
    without_graph: Numbers
    parts: list[Importance]
    links: dict[str, float]
    """The importance of each kind of link."""


class EventTrees(msgspec.Struct, frozen=True):
    """Of `Boosted` on events. The log-odds are the `intercept` plus the `slope` times the mean of the trees' own."""

    trees: int
    digests: dict[str, str]
    intercept: float
    slope: float
    labels: int
    """How many trained the trees."""
    usual: dict[str, float]
    """The median of each history column among the negative events."""


class Worth(msgspec.Struct, frozen=True):
    """How much worse the forward figures get when the columns of a `kind` of link, or of a `group`, are shuffled."""

    of: str
    name: str
    average_precision: float
    log_loss: float


class Forward(msgspec.Struct, frozen=True):
    """How a fit as of `start` predicted the mature rows from then to `end`. `intervals` are of 95%."""

    start: str
    end: str
    labels: int
    positives: int
    base_rate: float
    mean_probability: float
    roc_auc: float
    average_precision: float
    log_loss: float
    intervals: dict[str, tuple[float, float]]
    without_graph: Numbers | None = None
    """None for a model that does not use the graph."""
    gain_z: float | None = None
    """How much lower the log loss is than without the graph, in standard errors."""
    worth: list[Worth] = []


class LaterQuality(msgspec.Struct, frozen=True):
    """As `Forward`, for an outcome that is not yes or no."""

    start: str
    end: str
    labels: int
    metrics: Numbers
    without_graph: Numbers | None = None


class PeerFit(msgspec.Struct, frozen=True):
    """Of `PeerEffects`. The `coefficients` of the `terms` are standardised, and the last is that of the peers."""

    terms: list[str]
    coefficients: list[float]
    estimable: list[bool]
    covariances: dict[str, list[list[float]]]
    """By the kind of errors."""
    errors: str
    """The kind that the intervals use."""
    clusters: int | None
    without_peers: int
    """How many observations have no peer."""
    multiplier: tuple[float, float] | None = None
    """With its standard error."""
    residual_z: float | None = None
    """How much more alike linked nodes choose than the model expects."""
    periods: list[str] = []
    ties_by_period: bool = False


class GraphReference(msgspec.Struct, frozen=True):
    """Where the fitted graph is, and the fingerprint that tells whether it is still the same."""

    path: str
    fingerprint: str


class Manifest(msgspec.Struct, frozen=True, rename={"recipe": "encoding"}):
    """`settings` are as the user gave them, and `chosen` has the values that the fit worked out."""

    model: str
    objective: float
    converged: bool
    rounds: int
    nodes: int
    edges: int
    blocks: int
    communities: int
    labeled: int
    mean_probability: float | None
    spread: Spread
    lam: float | None
    gamma: float | None
    seconds: Numbers
    settings: dict[str, Any]
    chosen: dict[str, Any]
    notices: list[str]
    held_out: Numbers | None
    shares: list[float]
    standardized: list[list[float]]
    intervals: Intervals | None
    selection: list[Numbers]
    recipe: Recipe
    audit: Audit
    graph: GraphReference
    history: list[Numbers]
    fit_id: str
    network_test: NetworkTest | None = None
    kinds: dict[str, KindWorth] = {}
    cross_fit: CrossFitQuality | None = None
    boosting: Boosting | None = None
    base_rate_shift: float = 0.0
    """What `base_rate` added to the intercept. The metrics are from before that."""
    class_selection: list[Numbers] = []
    effects: Effects | None = None
    likelihood: Likelihood | None = None
    choices: ChoiceFacts | None = None
    young_labels: int = 0
    """How many labels were evidence about their neighbours, and too young to train on. `labeled` counts the others."""
    masked: list[str] = []
    """The kinds of link whose values a scorer does not show in full, as the nightly config says."""
    forward: Forward | None = None
    event_trees: EventTrees | None = None
    event_parts: list[Importance] = []
    """The parts of an event's explanation."""
    peers: PeerFit | None = None
    residuals: Residuals | None = None
    later: LaterQuality | None = None
    structure: StructureFit | None = None
    membership: Membership | None = None
    starts: list[float] = []
    """The penalised log-likelihood at which each start of a latent-class logit ended, if each ran to its end."""

    @property
    def has_offsets(self) -> bool:
        return self.lam is not None or self.boosting is not None or bool(self.settings.get("network"))

    @property
    def classes(self) -> int | None:
        """The number of latent classes; None for a model without any."""
        return len(self.shares) if "classes" in self.settings else None

    @property
    def not_estimable(self) -> list[str]:
        """The terms that are the same for every labelled node, such as a level that none has, or within each group."""
        if self.peers:
            return [
                term
                for term, known in zip(self.peers.terms[1:], self.peers.estimable[1:], strict=True)
                if not known
            ]
        encoding = self.recipe.encoding
        absorbed = encoding.groups.absorbed if encoding.groups else ()
        pairs = zip(encoding.reported.terms, self.spread.terms, strict=False)
        return [term for term, spread in pairs if spread < _CONSTANT or term in absorbed]

    def clustered_by(self, clusters: int) -> str:
        return f"clustered by {self.recipe.options.cluster or self.recipe.options.id} ({clusters:,} clusters)"

    @property
    def errors_of_effects(self) -> str:
        if self.effects is None or self.effects.clusters is None:
            return self.effects.kind if self.effects else "robust"
        return self.clustered_by(self.effects.clusters)

    @property
    def information_criteria(self) -> tuple[float, float, float] | None:
        """The log-likelihood, AIC and BIC of a model without offsets. Sample weights count as frequencies."""
        if (found := self.likelihood) is None or found.value is None or found.parameters is None:
            return None
        return (
            found.value,
            2 * found.parameters - 2 * found.value,
            math.log(found.weight) * found.parameters - 2 * found.value,
        )

    @property
    def held_out_log_likelihood(self) -> float | None:
        """Of each label, from the cross-fit that did not see it."""
        return (
            -self.cross_fit.model["log_loss"] * self.likelihood.weight
            if self.cross_fit and self.likelihood
            else None
        )

    @property
    def offset_spread(self) -> float | None:
        """How far the network moves the log-odds of a node whose own label is unknown. Only a cross-fit tells."""
        return self.cross_fit.offset_spread if self.cross_fit else None

    @property
    def network_matters(self) -> bool:
        """Whether the model uses the graph, and no test speaks against that."""
        return self.network_test.rejects if self.network_test else self.lam is not None

    @property
    def offset_factor(self) -> float | None:
        """What the optimum's offsets were multiplied by, if the model is calibrated."""
        calibrated = (self.settings | self.chosen).get("calibrate")
        return self.cross_fit.slope if self.cross_fit and calibrated else None
