"""The checks that a run must pass to be published. Each returns its reasons to reject the run, if any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_COUNTED = {
    "accounts": "accounts",
    "labeled": "labelled accounts",
    "positive": "accounts labelled positive",
    "edges": "edges",
}
_SHARED_VALUES_SHRINK = 0.5  # Shared values are few, so their number swings more than that of the rows.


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

    def judge_counts(self, counts: Mapping[str, int], last: Mapping[str, int]) -> list[str]:
        """Compare each count with the last run's. One that was zero or absent has no ratio, and passes."""
        reasons = []
        for name, count in counts.items():
            if not (before := last.get(name)):
                continue
            change = (count - before) / before
            verb, key = ("fell", "max_shrink") if change < 0 else ("rose", "max_growth")
            if abs(change) > getattr(self, key):
                what = _COUNTED.get(name) or f"rows in the {name.removeprefix('links.')} table"
                reasons.append(
                    f"The number of {what} {verb} by {abs(change):.1%}, from {before:,} to {count:,}, and "
                    f"{key} is {getattr(self, key):g}. Check the export; if the change is real, raise {key} "
                    "for one run."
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
            shared = [kind["shared_values"] for kind in both]
            for what, (count, before), limit in (
                ("rows with an account and a value", filled, self.max_shrink),
                ("values that link accounts", shared, max(self.max_shrink, _SHARED_VALUES_SHRINK)),
            ):
                if count < (1 - limit) * before:
                    reasons.append(
                        f"In the {name} table, the number of {what} fell from {before:,} to {count:,}, which is "
                        f"more than {limit:.0%}. Check the export; if the change is real, raise max_shrink for one run."
                    )
                    break
        return reasons

    def judge_columns(self, columns: Sequence[Mapping[str, Any]]) -> list[str]:
        """Notice a feature that is lost, is in another unit, or gives the label away."""
        lost = [
            f"The column {column['column']!r} {column['lost']}, and max_lost_columns is {self.max_lost_columns}. Check "
            "the export; if the change is real, raise max_lost_columns for one run."
            for column in columns
            if "lost" in column
        ]
        reasons = lost if len(lost) > self.max_lost_columns else []
        for column in columns:
            if (scale := column.get("scale")) and scale["factor"] > self.max_scale_change:
                reasons.append(
                    f"The column {column['column']!r} is on another scale among the {scale['among']} accounts: a "
                    f"{'typical' if scale['quantile'] == 0.5 else 'high'} value is {scale['size']:,.6g}, against "
                    f"{scale['was']:,.6g} {scale['against']}. That is a factor of {scale['factor']:,.0f}, and "
                    f"max_scale_change is {self.max_scale_change:g}. Check its unit, such as cents for dollars."
                )
            if (column.get("roc_auc") or 0) > self.max_feature_roc_auc:
                reasons.append(
                    f"The column {column['column']!r} gives the label away: alone it has a ROC-AUC of "
                    f"{column['roc_auc']:.3f}, and max_feature_roc_auc is {self.max_feature_roc_auc:g}. If it is "
                    "filled in after the fraud is known, list the other columns in `features` in [accounts]."
                )
        return reasons

    def judge_scores(self, scores: Mapping[str, Any], candidates: int, size: int) -> list[str]:
        """Notice a large shift in the scores, and a review list with too few accounts."""
        reasons = []
        if scores and scores["shift"] > self.max_score_shift:
            reasons.append(
                f"The scores of the {scores['accounts']:,} accounts that are unlabelled in both runs shifted by "
                f"{scores['shift']:.2f}, and max_score_shift is {self.max_score_shift:g}. Their mean is "
                f"{scores['mean']:.3g}, and was {scores['mean_before']:.3g}. Check the features and the labels; if the "
                "change is real, raise max_score_shift for one run."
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
