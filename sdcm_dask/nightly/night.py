"""One night: wind the tables back, link, prepare, fit, pass the gate, list accounts to review, and report."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import pandas as pd
import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.column_names import caseless, match
from sdcm_dask.graph.store import Store
from sdcm_dask.models.base import Model
from sdcm_dask.models.estimators import load_model
from sdcm_dask.models.saving import finish_result
from sdcm_dask.nightly import runs
from sdcm_dask.nightly.config import Config, advising_config_keys
from sdcm_dask.nightly.drift import changed_mix, describe_columns, score_shift
from sdcm_dask.nightly.freshness import TimedTable, latest_activity, measure_freshness, timed_tables
from sdcm_dask.nightly.gate import Gate
from sdcm_dask.nightly.holdout import hold_out
from sdcm_dask.nightly.inputs import Inputs, inputs_as_of, value_counts
from sdcm_dask.nightly.new_rows import find_new_rows, mix_notices, with_new_rows
from sdcm_dask.nightly.page.page import Review, write_night_report
from sdcm_dask.nightly.page.rings import find_rings
from sdcm_dask.nightly.ranking import Ranking
from sdcm_dask.nightly.relinks import lost_links
from sdcm_dask.nightly.review import Reviewing
from sdcm_dask.nightly.stakes import read_amounts, read_reviewed
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.preparing.graph import Graph, checked_store
from sdcm_dask.preparing.leaks import sample_features
from sdcm_dask.report.summary import network_fact
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.terms.formula_text import read_formula
from sdcm_dask.wording import option

_ARCHIVE_DAYS = 90
_PLAUSIBLE_SHARE = 0.2  # Of fraud among the labels, if most accounts have none.


class Night:
    """Fills one run's folder and its record. `moment` matters only if the config has times."""

    def __init__(
        self,
        config: Config,
        run: runs.Run,
        last: runs.Run | None,
        clock: Clock,
        moment: float,
        accept: list[str],
    ) -> None:
        self.config, self.run, self.record = config, run, run.record
        self.clock, self.moment, self.last_run = clock, moment, last
        self.record["accepted"] = {"checks": accept, "reasons": []}
        self.last, self.review = last.record if last else {}, Review()
        self.record |= {
            "reasons": [],
            "previous": last.name if last else None,
            "version": version("sdcm-dask"),
        }
        self.record |= {"counts": {}, "links": {}, "fit": {}, "held_out": {}, "notices": [], "seconds": {}}
        self.record |= {"as_of": clock.text(moment) if config.times else None, "config": config.given}
        for notice in config.notices:
            self._note(notice)
        self.last_model = self._if_readable(f"{last.path}/model") if last else None
        self.last_fit = self._as_start(self.last_model) if self.last_model else None
        self.warm_start = self.last_fit.folder if self.last_fit and not config.times.time else None

    def _note(self, notice: str) -> None:
        self.record["notices"].append(notice)
        log.warning(notice)

    def _if_readable(self, path: str) -> Model | None:
        """A start that cannot be used must not fail every night from now on."""
        try:
            earlier = load_model(path)
            if damage := next(
                filter(None, Tasks().run("check-scores", _damage, earlier._result.score_parts())), None
            ):
                raise ValueError(damage)
        except (OSError, ValueError) as error:
            self._note(
                f"The last run's model cannot be read ({error}), so this fit starts cold, and its features and scores "
                "are not compared with that run's."
            )
            return None
        return earlier

    def _as_start(self, earlier: Model) -> Result | None:
        if bool(earlier._result.recipe.history) != bool(self.config.times.time):
            self._note("Only one of this run and the last is on events, so this fit starts cold.")
            return None
        if getattr(earlier, "classes", 1) == getattr(self.config.model, "classes", 1):
            return earlier._result
        self._note("The last run's model has another number of classes, so this fit starts cold.")
        return None

    def _last_features(self, tasks: Tasks) -> pd.DataFrame | None:
        """A sample of the last good run's features, or None if its graph cannot be read."""
        if self.last_model is None:
            return None
        try:
            return sample_features(tasks, self.last_model._result.store("Comparing the features"))
        except (OSError, ValueError, KeyError, pa.ArrowException):
            self._note(
                f"The last run's graph in {self.last_model._result.folder} is damaged, so tonight's features were not "
                "checked for drift against it, but only for lost columns."
            )
            return None

    def play(self) -> list[str]:
        """The reasons not to publish."""
        log.info("Run %s starts. The last good run: %s.", self.run.name, self.record["previous"] or "none")
        began, tasks = time.perf_counter(), Tasks()
        try:
            with Scratch(tasks, f"{self.run.path}/model/graph") as scratch:
                reasons = self._stages(tasks, scratch)
        except InputError as error:
            reasons = [str(error)]
        except Exception as error:
            cause = type(error).__name__ + ("" if self.config.review.masked else f": {error}")
            with suppress(Exception):  # Such as a full disk, which must not hide the first error.
                self._finish("crashed", [cause], began)
            raise
        self._finish("failed" if reasons else "passed", reasons, began)
        return reasons

    def _stages(self, tasks: Tasks, scratch: str) -> list[str]:
        config, record = self.config, self.record
        inputs = Inputs(self.config)
        pairs = None
        if config.times:
            with self._stage("as_of"):
                inputs = inputs_as_of(tasks, config, self.clock, self.moment, f"{scratch}/as-of")
                record["times"] = inputs.counts
        if config.pairs:
            with self._stage("link"):
                pairs = inputs.link_pairs(f"{self.run.path}/edges")
                record["links"] = self._masked(pairs.kinds) if pairs else {}
        with self._stage("prepare"):
            graph = inputs.prepare(pairs, self.warm_start, f"{self.run.path}/model/graph")
            timed = timed_tables(tasks, config, self.clock, f"{scratch}/timed")
            self._describe_input(tasks, store := checked_store(graph), timed, scratch)
            amounts = read_amounts(tasks, inputs.config, store, f"{scratch}/amounts")
            reviewed = read_reviewed(tasks, config, f"{scratch}/reviewed")
        if reasons := self._judged(self._about_input):
            return reasons

        with self._stage("fit"):
            result = (model := self._fit(graph))._result
        with self._stage("hold_out"):
            quality = hold_out(model, graph, config.gate.folds, config.seed)
            facts = inputs.facts_by_block(tasks, store, f"{scratch}/facts")
            ranking = Ranking(tasks, store, result, facts, amounts, reviewed)
            record["candidates"], record["held_out"] = ranking.count("open"), quality.record
            record["budgets"] = quality.budgets(
                config.review.size, record["candidates"], result.manifest.base_rate_shift
            )
            record["scores"] = self._score_shift(tasks, store, result, scratch)
        if not (reasons := self._judged(self._about_fit)):
            with self._stage("review"):
                activity = partial(latest_activity, tasks, timed, moment=self.moment) if timed else None
                lists = Reviewing(result, store, ranking, config.review, pairs, activity).write(self.run.path)
                groups = lists.communities
                rings = [] if groups is None else find_rings(result, store, ranking, groups, config.review)
                self.review = Review(lists.rows, lists.cases, rings)
        return reasons

    def _judged(self, judge: Callable[[Gate], list[str]]) -> list[str]:
        """The reasons that stand. Those of the checks that are accepted tonight go into the record."""
        gate, accepted = self.config.gate, self.record["accepted"]
        standing = judge(gate.accepting(accepted["checks"]))
        accepted["reasons"] += [reason for reason in judge(gate) if reason not in standing]
        return standing

    def _archive_notice(self) -> str | None:
        """A first run on tables that all ended long ago is a trial on old data, and has no feed that could stop."""
        tables = self.record["freshness"]
        if self.last_run or not tables or not self.clock.dated or self.config.gate.max_silence is not None:
            return None
        newest = max(table["newest"] for table in tables)
        if (age := tables[0]["moment"] - newest) < _ARCHIVE_DAYS:
            return None
        return (
            f"The tables end at {self.clock.text(newest)}, {self.clock.words(age)} before this first run, so the list "
            f"is not of today's rows. To replay that time, give {option('as_of')}."
        )

    def _about_input(self, gate: Gate) -> list[str]:
        record = self.record
        freshness = [] if self._archive_notice() else record["freshness"]
        return [
            *gate.judge_freshness(freshness, self.last.get("freshness", []), self.clock),
            *gate.judge_links(record["links"], self._last_if_linked_alike("links")),
            *gate.judge_counts(record["counts"], self._last_counts()),
            *gate.judge_lost_links(record["lost_links"]),
            *gate.judge_columns(record["columns"]),
        ]

    def _about_fit(self, gate: Gate) -> list[str]:
        record, before = self.record, self.last.get("held_out", {})
        comparable = ("since" in before) == ("since" in record["held_out"])
        scores = {} if "explained_by" in record["scores"] else record["scores"]
        return [
            *gate.judge_convergence(record["fit"]["converged"], record["fit"]["rounds"]),
            *gate.judge_quality(record["held_out"]["roc_auc"], before.get("roc_auc") if comparable else None),
            *gate.judge_scores(scores, record["candidates"], self.config.review.size),
        ]

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self.record["stage"] = name
        self.run.write_record()
        began = time.perf_counter()
        with advising_config_keys(self.record["notices"], self.config.review.masked):
            yield
        self.record["seconds"][name] = seconds = round(time.perf_counter() - began, 3)
        log.info("Stage %s took %.1f s.", name, seconds)

    def _finish(self, status: str, reasons: list[str], began: float) -> None:
        self.record |= {"status": status, "reasons": reasons}
        try:
            write_night_report(self.run, self.config, self.review)
        finally:
            self.record["seconds"]["total"] = round(time.perf_counter() - began, 3)
            self.run.write_record()
        log.info("Run %s %s.", self.run.name, status)

    def _score_shift(self, tasks: Tasks, store: Store, result: Result, scratch: str) -> dict:
        if self.last_fit is None:
            return {}
        if all(self.last["config"].get(key) == self.config.given.get(key) for key in ("model", "linking")):
            return self._explained(score_shift(tasks, store, result, self.last_fit, scratch), store)
        self._note(
            "The config's model or linking has changed, so the scores were not compared with the last run's."
        )
        return {}

    def _explained(self, scores: dict, store: Store) -> dict:
        """A shift in the scores is no fault if the mix of one feature's known levels is all that has changed."""
        mixed = changed_mix(self.record["columns"], store, self.last_fit.recipe) if self.last_fit else None
        if not scores or scores["shift"] <= self.config.gate.max_score_shift or mixed is None:
            return scores
        self._note(
            f"The scores shifted by {scores['shift']:.2f}, and the mix of {mixed['column']!r} has changed for "
            f"{mixed['shift']:.0%} of the {self.config.gate.rows}, as it does in a sale. No other "
            "feature has moved, so the run goes on. If that change is not real, check the export."
        )
        return scores | {"explained_by": mixed["column"]}

    def _lost_links(self, tasks: Tasks, store: Store) -> dict[str, float]:
        before = self.last_fit.find_store() if self.last_fit else None
        if before is None or self.last_run is None or not self._last_if_linked_alike("counts"):
            return {}
        folders = f"{self.last_run.path}/edges", f"{self.run.path}/edges"
        try:
            return lost_links(tasks, before, store, folders if self.config.pairs else None)
        except (OSError, ValueError, KeyError, pa.ArrowException):
            self._note("The last run's links cannot be read, so tonight's were not compared with them.")
            return {}

    def _masked(self, kinds: dict[str, dict]) -> dict[str, dict]:
        shown = self.config.review.shown
        return {
            name: kind
            | {"most_shared": {shown(name, value): rows for value, rows in kind["most_shared"].items()}}
            for name, kind in kinds.items()
        }

    def _last_if_linked_alike(self, key: str) -> dict:
        """Pairs and shared values count their edges and values in different ways."""
        linking = [record.get("config", {}).get("linking", "pairs") for record in (self.last, self.record)]
        return dict(self.last.get(key, {})) if linking[0] == linking[1] else {}

    def _last_counts(self) -> dict[str, int]:
        counts = {name: count for name, count in self.last.get("counts", {}).items() if name != "edges"}
        if not self.last.get("skips_placeholders"):  # Then its edges include those of placeholders.
            return counts
        return counts | self._last_if_linked_alike("counts")

    def _describe_input(self, tasks: Tasks, store: Store, timed: list[TimedTable], scratch: str) -> None:
        config, record, labels = self.config, self.record, yes_or_no(store.recipe)
        record["links"] |= value_counts(store)
        record["skips_placeholders"] = True
        record["counts"] = {
            "accounts": store.nodes,
            "labeled": (labeled := labels.positives + labels.negatives),
            "positive": labels.positives,
            "edges": store.edges,
            **{f"links.{name}": kind["rows"] for name, kind in record["links"].items()},
        }
        record["freshness"] = measure_freshness(tasks, timed, self.moment)
        before = self._last_features(tasks)
        record["lost_links"] = {} if before is None else self._lost_links(tasks, store)
        new_rows = find_new_rows(
            tasks, store, None if before is None else self.last_fit, f"{scratch}/new-rows"
        )
        columns = with_new_rows(
            describe_columns(tasks, store, before, self.last.get("columns", [])), new_rows, store
        )
        for notice in filter(None, [self._archive_notice(), *mix_notices(new_rows, store)]):
            self._note(notice)
        record["columns"] = [
            column for column in columns if "blank" in column or self._is_wanted(column["column"])
        ]
        biased = (
            not config.times.time
            and labels.positives > _PLAUSIBLE_SHARE * labeled
            and 2 * labeled < store.nodes
        )
        if biased and config.model.get_params().get("base_rate") is None:
            warn(
                f"Only {labeled / store.nodes:.0%} of the accounts are labelled, and {labels.positives / labeled:.0%} "
                "of those are positive. The model takes that for the share among all accounts. If the labelled ones "
                "were picked as suspects, every probability is too high: set `base_rate` in [model] to the true share, "
                "or count old accounts as good with `good_after` in [accounts].",
                InputWarning,
            )

    def _is_wanted(self, column: str) -> bool:
        """Whether the config still asks for a feature that the last run had."""
        listed, times = self.config.options.get("features"), self.config.times
        if caseless(column) in [
            caseless(name) for name in (times.time, times.created, times.label_time) if name
        ]:
            return False
        if formula := self.config.options.get("formula"):
            written = read_formula(formula, [str(self.config.options["label"])], [column], lambda name: name)
            return any(match(name, [column]) for name in written.columns)
        return listed is None or caseless(column) in map(
            caseless, [listed] if isinstance(listed, str) else map(str, listed)
        )

    def _fit(self, graph: Graph) -> Model:
        model, folder = self.config.model, f"{self.run.path}/model"
        fit = model.fit(graph, warm_start=self.warm_start)._result.manifest
        if self.config.times.good_after is not None and fit.lam is not None and fit.cross_fit is None:
            warn(
                "This model has no held-out probabilities, so accounts that are presumed good rank too low. Use "
                "Boosted, or LLGR without calibrate = false.",
                InputWarning,
            )
        audit = replace(fit.audit, notices=list(self.record["notices"]))
        fit = structs.replace(fit, audit=audit, masked=self.config.review.masked)
        # Written in place, since nothing reads this run yet and the fit's scratch may lie beside the graph.
        finish_result(replace(model._result, manifest=fit), folder, with_graph=True, nightly=True)
        self.record["fit"] = {
            "warm_start": self.warm_start is not None,
            "converged": fit.converged,
            "rounds": fit.rounds,
            "objective": fit.objective,
            "model": fit.model,
            "network": network_fact(model._result) if fit.network_test else None,
        }
        idle, kinds = (
            model._result.idle_kinds(),
            model._result.kinds() if fit.kinds or fit.recipe.history else None,
        )
        self.record["kinds"] = [
            {name: value for name, value in kind.items() if value == value} | {"idle": kind["kind"] in idle}
            for kind in ([] if kinds is None else kinds.to_dict("records"))
        ]
        return load_model(folder)


def _damage(path: str) -> str | None:
    try:
        read_parquet(path)
    except (OSError, ValueError, pa.ArrowException) as error:
        return f"{path}: {error}"
    return None
