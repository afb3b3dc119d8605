"""One night: link, prepare, fit from the last good run, pass the gate, list accounts to review, publish."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.graph.graph import Graph, checked_store
from sdcm_dask.graph.prepare import prepare
from sdcm_dask.kernels.logistic import METRICS
from sdcm_dask.linking.accounts import link_accounts
from sdcm_dask.models.base import Model
from sdcm_dask.models.estimators import load_model
from sdcm_dask.models.saving import finish_result
from sdcm_dask.models.selection import cross_validate, hold_out
from sdcm_dask.nightly import runs
from sdcm_dask.nightly.advice import advising_config_keys
from sdcm_dask.nightly.config import Config, read_config
from sdcm_dask.nightly.review import write_review
from sdcm_dask.runtime import files
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.progress import log

_ENOUGH_HELD_OUT = 200  # Of the rarer label in one fold, which then gives ROC-AUC to about 0.02.


@dataclass(frozen=True)
class NightlyResult:
    """How a run of the nightly job ended.

    Attributes
    ----------
    path
        The run's folder.
    reasons
        Why the gate failed. There are none if it passed.
    passed
        Whether the run was published.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(classes=1, nodes=200, groups=4, edges=600)
    >>> accounts = {"table": data.nodes, "id": "id", "label": "label"}
    >>> night = sdcm.run_nightly({"out": "nightly", "accounts": accounts, "edges": {"table": data.edges}})
    >>> night.passed, night.reasons
    (True, ())
    """

    path: str
    reasons: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether the run was published."""
        return not self.reasons

    def __str__(self) -> str:
        if self.passed:
            return f"The gate passed, and the run is published. The review list is {self.path}/review.csv"
        lines = ["  - " + reason.replace("\n", "\n    ") for reason in self.reasons]
        record = f"The record is {self.path}/{runs.RECORD}"
        return "\n".join(["The gate failed, so `latest` is unchanged:", *lines, record])


def run_nightly(config: files.PathLike | Mapping[str, object]) -> NightlyResult:
    """Run the nightly job, on the cluster that the config names or else on the current Dask client.

    Parameters
    ----------
    config
        The path of a TOML file, or a dict of the same shape, in which a table may be a frame.

    Returns
    -------
    NightlyResult
        How the run ended. A table that is missing, damaged or refused is among its `reasons`.

    Raises
    ------
    InputError
        If no run could start: the config is wrong, its cluster does not answer, or another run is going.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(classes=1, nodes=200, groups=4, edges=600)
    >>> accounts = {"table": data.nodes, "id": "id", "label": "label"}
    >>> night = sdcm.run_nightly({"out": "nightly", "accounts": accounts, "edges": {"table": data.edges}})
    >>> print(night)
    The gate passed, and the run is published. The review list is .../review.csv
    """
    settings = read_config(config)
    with runs.claimed(settings.out):
        last = runs.latest_run(settings.out)
        with ExitStack() as stack:
            with advising_config_keys([]):
                stack.enter_context(cluster(**settings.cluster))
            runs.prune(settings.out, settings.keep)  # What a killed run left may fill the disk.
            run = runs.start_run(settings.out)
            reasons = _Night(settings, run, last).play()
        if not reasons:
            runs.point_latest(settings.out, run)
        runs.prune(settings.out, settings.keep)
    return NightlyResult(run.path, tuple(reasons))


class _Night:
    """Fills one run's folder and its record."""

    def __init__(self, config: Config, run: runs.Run, last: runs.Run | None) -> None:
        self.config, self.run, self.record = config, run, run.record
        self.last = last.record if last else {}
        self.record |= {
            "reasons": [],
            "previous": last.name if last else None,
            "version": version("sdcm-dask"),
        }
        self.record |= {"counts": {}, "links": {}, "fit": {}, "held_out": {}, "notices": [], "seconds": {}}
        self.record["config"] = config.given
        self.last_model = self._if_usable(f"{last.path}/model") if last else None

    def _if_usable(self, path: str) -> str | None:
        """A start that cannot be used must not fail every night from now on."""
        try:
            earlier = load_model(path)
            for part in earlier._result.score_parts():
                files.parquet_schema(part)
        except (OSError, ValueError) as error:
            cause = f"cannot be read ({error})"
        else:
            if getattr(earlier, "classes", 1) == getattr(self.config.model, "classes", 1):
                return path
            cause = "has another number of classes"
        self.record["notices"].append(notice := f"The last run's model {cause}, so this fit starts cold.")
        log.warning(notice)
        return None

    def play(self) -> list[str]:
        """The reasons not to publish."""
        log.info("Run %s starts. The last good run: %s.", self.run.name, self.record["previous"] or "none")
        began = time.perf_counter()
        try:
            reasons = self._stages()
        except InputError as error:
            reasons = [str(error)]
        except Exception as error:
            self._finish("crashed", [f"{type(error).__name__}: {error}"], began)
            raise
        self._finish("failed" if reasons else "passed", reasons, began)
        return reasons

    def _stages(self) -> list[str]:
        config, gate, links = self.config, self.config.gate, None
        if config.links:
            with self._stage("link"):
                links = link_accounts(config.links, id=config.options["id"], path=f"{self.run.path}/edges")
                self.record["links"] = links.kinds
        with self._stage("prepare"):
            graph = self._prepare(links or config.edges)
        reasons = gate.judge_links(self.record["links"], self.last.get("links", {}))
        if reasons := reasons + gate.judge_counts(self.record["counts"], self.last.get("counts", {})):
            return reasons
        with self._stage("fit"):
            model = self._fit(graph)
        with self._stage("hold_out"):
            roc_auc = self._hold_out(model, graph)
        reasons = gate.judge_convergence(model.converged_, model.rounds_)
        reasons += gate.judge_quality(roc_auc, self.last.get("held_out", {}).get("roc_auc"))
        if not reasons:
            with self._stage("review"):
                write_review(model._result, graph, links, self.run.path, **config.review)
        return reasons

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self.record["stage"] = name
        self.run.write_record()
        began = time.perf_counter()
        with advising_config_keys(self.record["notices"]):
            yield
        self.record["seconds"][name] = seconds = round(time.perf_counter() - began, 3)
        log.info("Stage %s took %.1f s.", name, seconds)

    def _finish(self, status: str, reasons: list[str], began: float) -> None:
        self.record |= {"status": status, "reasons": reasons}
        self.record["seconds"]["total"] = round(time.perf_counter() - began, 3)
        self.run.write_record()
        log.info("Run %s %s.", self.run.name, status)

    def _prepare(self, edges: Any) -> Graph:
        config = self.config
        path = f"{self.run.path}/model/graph"
        graph = prepare(
            config.accounts, edges, seed=config.seed, warm_start=self.last_model, path=path, **config.options
        )
        store = checked_store(graph)
        self.record["counts"] = {
            "accounts": graph.n_nodes,
            "labeled": store.recipe.outcome.positives + store.recipe.outcome.negatives,
            "positive": store.recipe.outcome.positives,
            "edges": graph.n_edges,
            **{f"links.{name}": kind["rows"] for name, kind in self.record["links"].items()},
        }
        return graph

    def _fit(self, graph: Graph) -> Model:
        model, folder = self.config.model.fit(graph, warm_start=self.last_model), f"{self.run.path}/model"
        # Written in place, since nothing reads this run yet and the fit's scratch may lie beside the graph.
        finish_result(model._result, folder, with_graph=True)
        self.record["fit"] = {
            "warm_start": self.last_model is not None,
            "converged": model.converged_,
            "rounds": model.rounds_,
            "objective": model.objective_,
        }
        return load_model(folder)

    def _hold_out(self, model: Model, graph: Graph) -> float:
        """ROC-AUC from cold fits: last night's model has seen the labels that are held out."""
        counts, folds, seed = self.record["counts"], self.config.gate.folds, self.config.seed
        if min(counts["positive"], counts["labeled"] - counts["positive"]) >= folds * _ENOUGH_HELD_OUT:
            metrics, fits = hold_out(model, graph, folds, seed), 1
        else:
            metrics, fits = cross_validate(model, graph, folds=folds, seed=seed)[METRICS].mean(), folds
        self.record["held_out"] = {name: float(metrics[name]) for name in METRICS} | {"fits": fits}
        return float(metrics["roc_auc"])
