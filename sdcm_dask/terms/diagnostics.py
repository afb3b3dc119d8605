"""Warn about features that do not stop a fit, but that the user should know about."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import LABEL, spelled_alike
from sdcm_dask.files.parse import cells
from sdcm_dask.findings import Findings
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.codings import OTHER, CategoryCoding
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.statistics import LevelSummary, NumberSummary
from sdcm_dask.wording import counted, listed, option

HUGE = 1e9
COLLINEAR = 1e-9
"""A term is collinear when earlier terms leave less than this share of its variance unexplained."""
_SAMPLE_CELLS = 5_000_000
_SAMPLE_ROWS = 50_000


def describe_columns(
    summaries: dict[str, NumberSummary | LevelSummary], encoding: Encoding, findings: Findings
) -> None:
    """Report empty, constant, huge and pooled columns."""
    codings = {coding.column: coding for coding in encoding.codings}
    findings.count(
        "missing_feature_values", sum(summary.rows - summary.known for summary in summaries.values())
    )
    for name, summary in summaries.items():
        coding = codings.get(name)
        if not summary.known:
            findings.notice(f"The feature {name!r} is missing in every row, and was left out.")
        elif coding is None or not coding.terms:
            rare = isinstance(summary, LevelSummary) and not summary.kept()
            outcome = "was left out" if coding is None else "only whether it is missing is used"
            findings.notice(
                f"The feature {name!r} {'has only rare levels' if rare else 'is constant'}, and {outcome}."
            )
        elif isinstance(coding, CategoryCoding):
            if coding.pooled:
                rows = round(coding.shares[-1] * summary.known)
                findings.notice(
                    f"The feature {name!r} has many levels: {len(coding.levels)} were kept, and the rare "
                    f"ones ({counted(rows, 'row')}) were pooled as {name}={OTHER}."
                )
            if isinstance(summary, LevelSummary) and (alike := spelled_alike(sorted(summary.counts))):
                findings.notice(
                    f"The feature {name!r} has levels that differ only in case, spaces or punctuation, and were "
                    f"kept apart: {listed(alike, 6)}. If they are one level, write it one way."
                )
        elif isinstance(summary, NumberSummary) and summary.largest >= HUGE:
            findings.notice(
                f"The feature {name!r} has values as large as {summary.largest:.3g}. It is standardised, so "
                "its coefficient will look tiny; if a few values dwarf the rest, its logarithm may fit "
                "better."
            )


def find_collinear(
    tasks: Tasks, path: str, encoding: Encoding, findings: Findings, old: Sequence[str] = ()
) -> None:
    """Warn about collinear terms among the first nodes of a part. Groups of `old` terms alone are left out."""
    if len(encoding.terms) > 1:
        for group in tasks.run_one("find-collinear", _collinear_groups, path, encoding=encoding):
            if not set(group) <= set(old):
                findings.notice(
                    f"The terms {listed(group, 8)} are collinear: one follows from the others. Scores are not "
                    "harmed, but their coefficients cannot be read one by one."
                )


def find_separating(tasks: Tasks, paths: Sequence[str], encoding: Encoding, findings: Findings) -> None:
    """Warn about each feature that separates the two classes perfectly by itself."""
    if not encoding.codings:
        return
    parts = tasks.run("find-separating", _class_extents, paths, encoding=encoding)
    for i, coding in enumerate(encoding.codings):
        extents = np.array([part[i] for part in parts])
        if isinstance(coding, CategoryCoding):
            seen = extents.any(axis=0)
            separates = not seen.all(axis=0).any()
        else:
            least, most = extents[..., 0].min(axis=0), extents[..., 1].max(axis=0)
            absent = extents[..., 2].any(axis=0)
            separates = bool(most[0] < least[1] or most[1] < least[0]) and not absent.all()
        if separates:
            findings.notice(
                f"The feature {coding.column!r} separates the labels perfectly. Check that it is not the "
                f"label in another form; to leave it out, list the others in {option('features')}."
            )


def _collinear_groups(path: str, encoding: Encoding) -> list[list[str]]:
    rows = min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(encoding.terms))
    sample = encoding.transform(read_parquet(path, encoding.columns).slice(0, rows)).astype(np.float64)
    sample -= sample.mean(axis=0)
    gram = sample.T @ sample
    sizes = np.sqrt(np.diag(gram))
    varying = np.flatnonzero(sizes > 0)
    rest = gram[np.ix_(varying, varying)] / np.outer(sizes[varying], sizes[varying])
    # Gauss-Jordan elimination: column j ends as the regression of term j on the independent terms before it.
    groups: list[list[int]] = []
    copies: dict[int, list[int]] = {}  # Terms that all repeat one term are one group.
    independent: list[int] = []
    for j in range(varying.size):
        if rest[j, j] < COLLINEAR:
            causes = [i for i in independent if abs(rest[i, j]) > 1e-3]
            if len(causes) == 1 and causes[0] in copies:
                copies[causes[0]].append(j)
            else:
                groups.append([*causes, j])
                copies |= {causes[0]: groups[-1]} if len(causes) == 1 else {}
            continue
        row = rest[j, j + 1 :] / rest[j, j]
        rest[:, j + 1 :] -= np.outer(rest[:, j], row)
        rest[j, j + 1 :] = row
        independent.append(j)
    return [[encoding.terms[varying[i]] for i in group] for group in groups[:10]]


def _class_extents(path: str, encoding: Encoding) -> list[np.ndarray]:
    """Summarise each column by class: the count of each level for a category, or else its `_extent`."""
    table = read_parquet(path, [LABEL, *encoding.columns])
    labels = table[LABEL].to_numpy()
    classes = [np.flatnonzero(labels == outcome) for outcome in (0, 1)]
    extents = []
    for coding in encoding.codings:
        values = cells.flat(table[coding.column])
        if isinstance(coding, CategoryCoding):
            codes = coding.codes(values) + cells.mask(values.is_null())
            bins = len(coding.levels) + 2
            extents.append(np.array([np.bincount(codes[rows], minlength=bins) for rows in classes]))
        else:
            numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
            extents.append(np.array([_extent(numbers[rows]) for rows in classes]))
    return extents


def _extent(x: np.ndarray) -> tuple[float, float, np.bool_]:
    """Return the minimum and maximum of the known values, and whether any value is missing."""
    return np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf), np.isnan(x).any()
