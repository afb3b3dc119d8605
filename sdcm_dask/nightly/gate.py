"""The checks that a run must pass to be published. Each returns its reasons to reject the run, if any."""

from collections.abc import Mapping
from dataclasses import dataclass

_COUNTED = {
    "accounts": "accounts",
    "labeled": "labelled accounts",
    "positive": "accounts labelled positive",
    "edges": "edges",
}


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
