"""Write the night's page from its record: the gate, held-out precision, drift, the kinds, the trend and the rings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.nightly.config import Config
from sdcm_dask.nightly.page.rings import Ring
from sdcm_dask.nightly.runs import Run, kept_runs
from sdcm_dask.report.page import template
from sdcm_dask.results.result import REPORT
from sdcm_dask.runtime import files

_ACCOUNTS_SHOWN, _CASES_SHOWN, _COLUMNS_SHOWN, _RUNS_SHOWN = 10, 12, 15, 30


class Review(NamedTuple):
    """What a night that passed has to review."""

    accounts: pa.Table | None = None
    cases: pa.Table | None = None
    rings: Sequence[Ring] = ()


def write_night_report(run: Run, config: Config, review: Review) -> None:
    record = run.record
    nights = [*(one.record for one in kept_runs(config.out) if one.name < run.name), record][-_RUNS_SHOWN:]
    columns = sorted(record.get("columns", []), key=lambda column: _concern(column, config), reverse=True)
    page = template(__name__, "night.html").render(
        record=record,
        gate=config.gate,
        model=MODEL_NAMES[config.model._name],
        id=review.accounts.column_names[1] if review.accounts else None,
        accounts=review.accounts.slice(0, _ACCOUNTS_SHOWN).to_pylist() if review.accounts else [],
        cases=review.cases.slice(0, _CASES_SHOWN).to_pylist() if review.cases else [],
        case_count=len(review.cases or ()),
        amount=config.review.amount,
        rows=config.gate.rows,
        size=config.review.size,
        rings=review.rings,
        columns=columns[:_COLUMNS_SHOWN],
        more_columns=len(columns[_COLUMNS_SHOWN:]),
        nights=nights[::-1],
        trend=_trend(nights),
    )
    files.write_text(page, f"{run.path}/{REPORT}")


def _concern(column: dict[str, Any], config: Config) -> tuple[bool, float]:
    return "lost" in column or bool(config.gate.judge_columns([column])), column.get("shift", 0)


def _trend(nights: list[dict[str, Any]]) -> str | None:
    """A chart of held-out quality, if at least two runs got as far as that."""
    judged = [night for night in nights if night.get("held_out")]
    if len(judged) < 2:
        return None
    from sdcm_dask.report.draw.held_out import draw_trend  # Matplotlib loads only for a chart.
    from sdcm_dask.report.figures import image

    dates = [(night.get("as_of") or night["started"])[:10] for night in judged]
    return image(
        draw_trend,
        dates,
        [night["held_out"] for night in judged],
        [night["status"] == "passed" for night in judged],
    )
