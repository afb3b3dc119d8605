"""The checks that a run must pass to be published. Each returns its reasons to reject the run, if any."""

from collections.abc import Mapping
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
