"""Notice a dyad table, which has a row for every pair and a column that says which pairs are tied."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.findings import Findings
from sdcm_dask.networks import header_words
from sdcm_dask.networks.sample import ColumnSample
from sdcm_dask.wording import option

_NO_TIE = r"(?i:0|false|f|no|n)"
_TIE = r"(?i:1|true|t|yes|y)"


def report_dyads(
    title: str, samples: Mapping[str, ColumnSample], ends: Sequence[str], rows: int, findings: Findings
) -> None:
    """Warn if an unused column seems to say that some of the rows are no edges."""
    complete = _is_complete(samples[ends[0]].values, samples[ends[1]].values, rows)
    suspects = []
    for name, sample in samples.items():
        absent, present = (cells.matches(sample.values, words).true_count for words in (_NO_TIE, _TIE))
        binary = absent + present == (~sample.blank | cells.mask(cells.matches(sample.values, "0"))).sum()
        named = binary and header_words.names_tie(name)
        if (
            name not in ends
            and absent
            and (named or (complete and (binary or 2 * absent > len(sample.values))))
        ):
            suspects.append((not named, not binary, -absent, name))
    if not suspects:
        if complete:
            _report_two_values(
                title, {name: one for name, one in samples.items() if name not in ends}, findings
            )
        return
    *_, absent, name = min(suspects)
    values = samples[name].values
    example = values.filter(cells.matches(values, _NO_TIE))[0].as_py()
    remedy = f"pass {option('weight')} {name}, or remove them" if example == "0" else "remove them"
    findings.notice(
        f"{title} {'has a row for nearly every pair, and its' if complete else 'has a'} column {name!r} "
        f"{'is' if complete else 'that is'} {example} in {-absent / len(values):.0%} of the rows. Every row was "
        f"read as an edge. If those rows are pairs without a tie, {remedy}."
    )


def _report_two_values(title: str, samples: Mapping[str, ColumnSample], findings: Findings) -> None:
    """Warn of a tie that is coded in another way, such as 1 and blank, or 1 and 2."""
    for name, sample in samples.items():
        if len(values := sample.values.fill_null("").unique().to_pylist()) == 2:
            findings.notice(
                f"{title} has a row for nearly every pair, and its column {name!r} is {values[0]!r} or "
                f"{values[1]!r}. Every row was read as an edge. If some are pairs without a tie, remove them."
            )


def _is_complete(src: pa.Array, dst: pa.Array, rows: int) -> bool:
    """Whether there are rows enough for nearly all pairs within each connected group, such as a classroom."""
    from scipy.sparse import coo_array, csgraph

    ends = pc.dictionary_encode(pa.concat_arrays([src, dst]).fill_null(""))
    nodes, pairs = len(ends.dictionary), ends.indices.to_numpy().reshape(2, -1)
    _, groups = csgraph.connected_components(coo_array((np.ones(len(src)), tuple(pairs)), (nodes, nodes)))
    sizes = np.bincount(groups)
    possible = (sizes * (sizes - 1)).sum() / 2
    if rows == len(src):
        rows = np.unique(np.sort(pairs, axis=0), axis=1).shape[1]
    elif nodes > len(src) / 2:  # The sample is too thin to show the groups.
        return False
    return bool(sizes.mean() >= 4 and rows >= 0.8 * possible)
