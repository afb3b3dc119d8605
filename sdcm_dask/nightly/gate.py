"""The checks that a run must pass to be published. Each returns its reasons to reject the run, if any."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.preparing.leaks import GIVES_AWAY
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.wording import listed, option

_COUNTED = {
    "accounts": "{}",
    "labeled": "labelled {}",
    "positive": "{} labelled positive",
    "edges": "edges",
}
_SHARED_VALUES_SHRINK = 0.5  # Shared values are few, so their number swings more than that of the rows.
_SILENT_DAYS = 3
_FEWEST_FOR_A_RATE = 50  # Rows in the window. Fewer may be one clump, such as a ring's chargebacks.
_SURELY_SOME = 7  # Where so many rows are expected, there is none in one case of a thousand.


def _if_real(key: str) -> str:
    return f"if the change is real, run once with `--accept {key}`."


@dataclass(frozen=True)
class Gate:
    """The thresholds of the config's `[gate]`."""

    require_convergence: bool
    folds: int
    min_roc_auc: float
    max_roc_auc_drop: float
    max_shrink: float
    max_growth: float
    max_blank_links: float
    max_lost_columns: int
    max_scale_change: float
    max_feature_roc_auc: float
    max_score_shift: float
    min_review: int
    max_given_away: float
    max_new_scale_change: float
    max_lost_links: float
    max_silence: str | float | None = None
    rows: str = "accounts"
    """What messages call the table's rows."""

    def accepting(self, keys: Collection[str]) -> "Gate":
        """With the checks of these keys switched off."""
        checks = [one.name for one in fields(self) if one.name.startswith(("max_", "min_", "require_"))]
        if unknown := [key for key in keys if key not in checks]:
            raise InputError(
                f"{option('accept')} has {listed(unknown)}. Name keys of [gate]: {', '.join(checks)}."
            )
        off: dict[str, Any] = {key: math.inf if key.startswith("max_") else 0 for key in keys}
        return replace(self, **off)

    def judge_freshness(
        self, tables: Sequence[Mapping[str, Any]], last: Sequence[Mapping[str, Any]], clock: Clock
    ) -> list[str]:
        """Notice a feed that has stopped: by a long silence, or by no new row since the last good run."""
        reasons, earlier = [], {(one["table"], one["column"]): one for one in last}
        for table in tables if self.max_silence != math.inf else ():
            silence, before = (
                table["moment"] - table["newest"],
                earlier.get((table["table"], table["column"])),
            )
            since_last = (
                table["moment"] - before["moment"] if before and before["newest"] >= table["newest"] else 0
            )
            if (limit := clock.duration(self.max_silence, "`max_silence` in [gate]")) is not None:
                is_stale, usual = silence > limit, f"max_silence is {self.max_silence}"
            else:
                gap, day = table["longest_gap"] * (1 - 1e-6), 1 if clock.dated else table["window"] / 56
                is_stale = table["rate"] * table["window"] >= _FEWEST_FOR_A_RATE and any(
                    wait >= max(least, gaps * gap) and wait * table["rate"] >= _SURELY_SOME
                    for wait, least, gaps in ((silence, _SILENT_DAYS * day, 2), (since_last, day / 2, 1))
                )
                usual = f"no gap in the {clock.words(table['window'])} before it was longer than {clock.words(gap)}"
            if is_stale:
                repeated = " It has no row that the last good run lacked." if since_last else ""
                reasons.append(
                    f"The {self.rows if table['table'] == 'accounts' else table['table']} table is stale: its newest "
                    f"{table['column']!r} is {clock.text(table['newest'])}, which is "
                    f"{clock.words(silence)} before this "
                    f"run, and {usual}.{repeated} Check that the feed runs, and that these are tonight's files; "
                    f"{_if_real('max_silence')}"
                )
        return reasons

    def judge_lost_links(self, lost: Mapping[str, float]) -> list[str]:
        return [
            f"Of the last good run's links by {kind}, {share:.0%} are gone from {self.rows} that are still there, and "
            f"max_lost_links is {self.max_lost_links:g}. Check that the {kind} values were not shuffled among the "
            f"{self.rows}, or written in a new way; {_if_real('max_lost_links')}"
            for kind, share in lost.items()
            if share > self.max_lost_links
        ]

    def judge_counts(self, counts: Mapping[str, int], last: Mapping[str, int]) -> list[str]:
        """Compare each count with the last run's. One that was zero or absent has no ratio, and passes."""
        reasons = []
        for name, count in counts.items():
            if not (before := last.get(name)):
                continue
            change = (count - before) / before
            verb, key = ("fell", "max_shrink") if change < 0 else ("rose", "max_growth")
            if abs(change) > getattr(self, key):
                what = (
                    _COUNTED.get(name, "").format(self.rows)
                    or f"rows in the {name.removeprefix('links.')} table"
                )
                reasons.append(
                    f"The number of {what} {verb} by {abs(change):.1%}, from {before:,} to {count:,}, and "
                    f"{key} is {getattr(self, key):g}. Check the export; {_if_real(key)}"
                )
        return reasons

    def judge_links(
        self, kinds: Mapping[str, Mapping[str, Any]], last: Mapping[str, Mapping[str, Any]]
    ) -> list[str]:
        """Notice a link table that kept its rows, but lost its values or what accounts shared."""
        reasons = []
        for name, kind in kinds.items():
            if (
                blank := (kind["rows_without_id"] + kind["blank_rows"]) / max(kind["rows"], 1)
            ) > self.max_blank_links:
                reasons.append(
                    f"In the {name} table, {blank:.0%} of the rows are blank or ignored, and max_blank_links is "
                    f"{self.max_blank_links:g}. Check the export."
                )
        for name in sorted(kinds.keys() & last.keys()):
            both = kinds[name], last[name]
            filled = [kind["rows"] - kind["rows_without_id"] - kind["blank_rows"] for kind in both]
            shared = [kind.get("shared_values", 0) for kind in both]
            for what, (count, before), limit in (
                ("rows with an account and a value", filled, self.max_shrink),
                ("values that link accounts", shared, max(self.max_shrink, _SHARED_VALUES_SHRINK)),
            ):
                if count < (1 - limit) * before:
                    reasons.append(
                        f"In the {name} table, the number of {what} fell from {before:,} to {count:,}, which is "
                        f"more than {limit:.0%}. Check the export; {_if_real('max_shrink')}"
                    )
                    break
        return reasons

    def judge_columns(self, columns: Sequence[Mapping[str, Any]]) -> list[str]:
        """Notice a feature that is lost, is in another unit, or gives the label away."""
        lost = [
            f"The column {column['column']!r} {column['lost']}, and max_lost_columns is {self.max_lost_columns}. Check "
            f"the export; {_if_real('max_lost_columns')}"
            for column in columns
            if "lost" in column
        ]
        reasons = lost if len(lost) > self.max_lost_columns else []
        for column in columns:
            if (scale := column.get("scale")) and scale["factor"] > self.max_scale_change:
                reasons.append(
                    f"The column {column['column']!r} is on another scale among the {scale['among']} {self.rows}: a "
                    f"{'typical' if scale['quantile'] == 0.5 else 'high'} value is {scale['size']:,.6g}, against "
                    f"{scale['was']:,.6g} {scale['against']}. That is a factor of {scale['factor']:,.0f}, and "
                    f"max_scale_change is {self.max_scale_change:g}. Check its unit, such as cents for dollars."
                )
            elif (new := column.get("new_scale")) and new["factor"] > self.max_new_scale_change:
                reasons.append(
                    f"The column {column['column']!r} is on another scale among the {new['rows']:,} new {self.rows}: a "
                    f"typical value is {new['size']:,.6g}, against {new['was']:,.6g} among those just "
                    "before. That is a "
                    f"factor of {new['factor']:,.0f}, and max_new_scale_change is {self.max_new_scale_change:g}. Check "
                    f"its unit, such as cents for dollars; {_if_real('max_new_scale_change')}"
                )
            if (column.get("roc_auc") or 0) > self.max_feature_roc_auc:
                reasons.append(
                    f"The column {column['column']!r} gives the label away: alone it has a ROC-AUC of "
                    f"{column['roc_auc']:.3f}, and max_feature_roc_auc is {self.max_feature_roc_auc:g}. If it is "
                    "filled in after the fraud is known, list the other columns in `features` in [accounts]."
                )
            elif (share := column.get("given_away", 0)) > self.max_given_away and column[
                "roc_auc"
            ] <= GIVES_AWAY:
                reasons.append(
                    f"The column {column['column']!r} gives part of the label away: it marks {share:.0%} of the fraud "
                    f"and hardly anything else, and max_given_away is {self.max_given_away:g}. If it "
                    "is filled in after "
                    "the fraud is known, list the other columns in `features` in [accounts]."
                )
        return reasons

    def judge_scores(self, scores: Mapping[str, Any], candidates: int, size: int) -> list[str]:
        """Notice a large shift in the scores, and a review list with too few accounts."""
        reasons = []
        if scores and scores["shift"] > self.max_score_shift:
            reasons.append(
                f"The scores of the {scores['accounts']:,} {self.rows} that are unlabelled in both runs shifted by "
                f"{scores['shift']:.2f}, and max_score_shift is {self.max_score_shift:g}. Their mean is "
                f"{scores['mean']:.3g}, and was {scores['mean_before']:.3g}. Check the features and the labels; "
                f"{_if_real('max_score_shift')}"
            )
        if (listed := min(candidates, size)) < self.min_review:
            reasons.append(
                f"The review list would {f'have only {listed:,} accounts' if listed else 'be empty'}, and min_review "
                f"is {self.min_review:,}. It takes accounts without a label, so do not fill blank labels with zeros: "
                "to count old accounts as good, set `created` and `good_after` in [accounts]."
            )
        return reasons

    def judge_convergence(self, converged: bool, rounds: int) -> list[str]:
        if converged or not self.require_convergence:
            return []
        return [f"The fit had not converged after round {rounds}. Raise max_rounds or tol in [model]."]

    def judge_quality(self, roc_auc: float, last: float | None) -> list[str]:
        """Compare the held-out ROC-AUC with the minimum, and with the last run's if there is one."""
        advice = "Check that the labels belong to their accounts."
        if not roc_auc >= self.min_roc_auc:
            return [f"Held-out ROC-AUC is {roc_auc:.3f}, and min_roc_auc is {self.min_roc_auc:g}. {advice}"]
        if last is not None and last - roc_auc > self.max_roc_auc_drop:
            return [
                f"Held-out ROC-AUC fell from {last:.3f} to {roc_auc:.3f}, and max_roc_auc_drop is "
                f"{self.max_roc_auc_drop:g}. {advice}"
            ]
        return []
