"""Count the kinds of cell in each column. Profiles of batches can be merged in any order."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells, numbers
from sdcm_dask.files.parse.dates import NO_DATE, is_elapsed, is_placeholder, parse_dates, years_of
from sdcm_dask.files.parse.ids import as_integers, id_keys, inexact_ids, plain_ids, read_only
from sdcm_dask.files.parse.truths import truth_values
from sdcm_dask.files.parse.zones import AMBIGUOUS_ZONES
from sdcm_dask.files.partitions import Partition
from sdcm_dask.kernels.ids import mix_words
from sdcm_dask.options import MissingWords
from sdcm_dask.runtime.tasks import Tasks

MAX_LABEL_VALUES = 20
NUMBER_KINDS = ("typed_number", "integer", ".", ",", "either")
_SKETCH_SIZE = 8192
_EXAMPLES = 5


@dataclass
class DateTally:
    """The years of a column's dates, from which its century and its placeholders are told."""

    years: set[int] = field(default_factory=set)
    """Of the dates that are written in full, and are no placeholders."""
    placeholders: Counter[int] = field(default_factory=Counter)
    """The rows on each day that may stand for "never"."""
    leading: set[int] = field(default_factory=set)
    trailing: set[int] = field(default_factory=set)
    """The years of two digits, if the first number of each date is its year, and if the last is."""

    def add_days(self, days: np.ndarray) -> None:
        doubtful = is_placeholder(days)
        whole_days, rows = np.unique(np.rint(days[doubtful]).astype(np.int64), return_counts=True)
        self.placeholders.update(dict(zip(whole_days.tolist(), rows.tolist(), strict=True)))
        self.years.update(years_of(pd.unique(np.floor(days[~doubtful]))).tolist())

    def add_short_years(self, year_first: np.ndarray, year_last: np.ndarray) -> None:
        for years, days in ((self.leading, year_first), (self.trailing, year_last)):
            years.update(np.unique(years_of(days[~np.isnan(days)]) % 100).tolist())

    def add(self, other: "DateTally") -> None:
        self.years |= other.years
        self.placeholders += other.placeholders
        self.leading |= other.leading
        self.trailing |= other.trailing


@dataclass
class Profile:
    """What one column holds. `counts` and `examples` are keyed by the kind of cell:

    - `boolean`, `date`, `other`, `typed_number`: by the file's own type;
    - `integer`, `.`, `,`, `either`: text that is a number, by the decimal mark that it shows;
    - `truth`, `text_date`, `no_date`, `none`, `word`: other text, of which `yes_no` is any word for yes or no;
    - `day_first`, `month_first`, `either_order`, `year_first`, `year_last`: text dates, by the order that they show;
    - `present`: all of these. `blank` and `missing_word` are the other text cells.

    Ids count `missing` (with row numbers for examples), `inexact`, `integer`, `printed_float` and `negative`.
    """

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list] = field(default_factory=lambda: defaultdict(list))
    types: set[pa.DataType] = field(default_factory=set)
    values: Counter = field(default_factory=Counter)
    """Counts of a label's values, blanks included. If there are many, only enough to exceed the limit."""
    sketch: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    """The smallest hashes of the values, from which `distinct` is estimated."""
    least: float = np.inf
    most: float = -np.inf
    dates: DateTally = field(default_factory=DateTally)

    @property
    def numbers(self) -> int:
        return sum(self.counts[kind] for kind in NUMBER_KINDS)

    @property
    def distinct(self) -> int:
        """The number of distinct values: exact up to the size of the sketch, and within about 1% above it."""
        if self.sketch.size < _SKETCH_SIZE:
            return self.sketch.size
        return min(round((_SKETCH_SIZE - 1) * 2.0**64 / float(self.sketch[-1])), self.counts["present"])

    def record(self, kind: str, values: pa.Array) -> None:
        """Count `values` under `kind`, and keep the first few as examples."""
        if len(values):
            self.counts[kind] += len(values)
            self._keep_examples(kind, cells.examples(values, _EXAMPLES))

    def add_hashes(self, hashes: np.ndarray) -> None:
        if self.sketch.size == _SKETCH_SIZE:
            hashes = hashes[hashes < self.sketch[-1]]
        merged = np.sort(np.concatenate([self.sketch, hashes]))
        if merged.size:
            self.sketch = merged[np.append(True, merged[1:] != merged[:-1])][:_SKETCH_SIZE]

    def add(self, other: "Profile") -> None:
        self.counts += other.counts
        self.types |= other.types
        self.values += other.values
        self.dates.add(other.dates)
        for kind, values in other.examples.items():
            self._keep_examples(kind, values)
        self.add_hashes(other.sketch)
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)

    def _keep_examples(self, kind: str, values: Iterable[object]) -> None:
        self.examples[kind] = list(dict.fromkeys([*self.examples[kind], *values]))[:_EXAMPLES]


def profile_columns(
    tasks: Tasks,
    partitions: Sequence[Partition],
    columns: Sequence[str],
    missing: MissingWords,
    *,
    id: str | None = None,
    label: str | None = None,
) -> dict[str, Profile]:
    """Read the table once, and return a profile for each of `columns` and for `id` and `label` if given."""
    totals = {name: Profile() for name in (id, label, *columns) if name is not None}
    starts = np.cumsum([0, *(partition.rows for partition in partitions)])[:-1].tolist()
    wave = max(4 * tasks.slots, 2000 // len(totals))  # Bounds the sketches that this process holds.
    shared = {"names": tuple(totals), "id": id, "label": label, "missing": missing}
    for first in range(0, len(partitions), wave):
        now = slice(first, first + wave)
        results = tasks.run_reading("profile-columns", _profile, partitions[now], starts[now], **shared)
        for profiles in results:
            for name, profile in profiles.items():
                totals[name].add(profile)
    return totals


def _profile(
    partition: Partition,
    start: int,
    names: Sequence[str],
    id: str | None,
    label: str | None,
    missing: MissingWords,
) -> dict[str, Profile]:
    profiles = {name: Profile() for name in names}
    for table in partition.read(names):
        for name, profile in profiles.items():
            values = cells.flat(table[name])
            profile.counts["bytes"] += values.nbytes
            if values.null_count < len(values):
                profile.types.add(values.type)
            if name == id:
                _add_ids(profile, values, start)
            elif cells.kind_of(values.type) == "other":
                profile.counts.update(dict.fromkeys(("other", "present"), len(values) - values.null_count))
            elif name == label:
                add_labels(profile, values)
            else:
                _add_cells(profile, values, missing)
        start += table.num_rows
    return profiles


def _add_ids(profile: Profile, values: pa.Array, start: int) -> None:
    plain = plain_ids(values)
    inexact = inexact_ids(values, plain)
    profile.record("inexact", inexact)
    if plain.null_count:
        blank = values.is_null(nan_is_null=True) if pa.types.is_floating(values.type) else plain.is_null()
        profile.record("missing", pa.array(start + 1 + np.flatnonzero(cells.mask(blank))))
    profile.counts["present"] += len(plain) - plain.null_count
    integers = as_integers(plain).drop_null()
    profile.counts["integer"] += len(integers)
    profile.counts["negative"] += pc.less(integers, 0).true_count
    if plain.type == pa.string() and len(integers):
        profile.counts["printed_float"] += pc.match_substring(plain, ".").true_count


def add_labels(profile: Profile, values: pa.Array) -> None:
    found = pc.value_counts(values)
    text = cells.as_text(found.field("values"))
    found, text = found.filter(text.is_valid()), text.drop_null()
    typed = cells.kind_of(values.type) in ("boolean", "number") and not pa.types.is_decimal(values.type)
    shown = (found.field("values") if typed else text).slice(0, 5 * MAX_LABEL_VALUES).to_pylist()
    for value, count in zip(shown, found.field("counts"), strict=False):
        profile.values[value] += count.as_py()


def _add_cells(profile: Profile, values: pa.Array, missing: MissingWords) -> None:
    kind = cells.kind_of(values.type)
    if kind == "text":
        text = cells.present_text(values, missing)
        if text.null_count > values.null_count:
            _add_missing_words(profile, cells.trim(values.filter(text.is_null())), missing)
        profile.counts["blank"] += values.null_count
        _add_text(profile, text.drop_null(), missing)
    elif kind != "empty":
        floats = numbers.as_floats(values, ".", missing)
        floats = floats[~np.isnan(floats)]
        profile.counts["typed_number" if kind == "number" else kind] += floats.size
        profile.counts["present"] += floats.size
        _add_floats(profile, floats, missing=MissingWords())
        if kind == "date" and not is_elapsed(values.type):
            profile.dates.add_days(floats)


def _add_missing_words(profile: Profile, text: pa.Array, missing: MissingWords) -> None:
    """Count the cells that are missing only by one of the usual words, which may be a real value."""
    profile.counts["blank"] += pc.equal(text, "").true_count
    profile.record(
        "missing_word",
        text.drop_null().filter(pc.invert(pc.is_in(text.drop_null(), pa.array(["", *missing.added])))),
    )


def _add_floats(profile: Profile, floats: np.ndarray, missing: MissingWords) -> None:
    if missing.added:
        floats = numbers.as_floats(pa.array(floats), ".", missing)
        floats = floats[~np.isnan(floats)]
    if not floats.size:
        return
    profile.least = min(profile.least, floats.min())
    profile.most = max(profile.most, floats.max())
    profile.counts["infinite"] += int(np.isinf(floats).sum())
    profile.counts["negative"] += int((floats < 0).sum())
    fractions = int((floats != np.rint(floats)).sum())
    profile.counts["fraction"] += fractions
    if not fractions:  # Only whole numbers may be ids.
        profile.add_hashes(mix_words(read_only(floats.view(np.uint64))))


def _add_text(profile: Profile, text: pa.Array, missing: MissingWords) -> None:
    profile.counts["present"] += len(text)
    if (floats := numbers.plain_floats(text)) is not None:
        dotted = pc.match_substring(text, ".")
        whole, decimals = text.filter(pc.invert(dotted)), text.filter(dotted)
        _add_integers(profile, whole)
        unsure = cells.matches(decimals, numbers.AMBIGUOUS)
        profile.record("either", decimals.filter(unsure))
        profile.record(".", decimals.filter(pc.invert(unsure)))
        _add_floats(profile, floats.to_numpy(), missing)
        return

    coded = pc.dictionary_encode(text)  # Patterns run once for each distinct value.
    levels, codes = coded.dictionary, coded.indices.to_numpy()

    def rows(flags: np.ndarray) -> pa.Array:
        return text.filter(flags[codes]) if flags.any() else text.slice(0, 0)

    stripped = numbers.strip_symbols(levels)
    point, comma = (cells.mask(numbers.is_number(stripped, mark)) for mark in ".,")
    marked = cells.mask(pc.match_substring_regex(stripped, "[.,]"))
    _add_integers(profile, rows(point & ~marked))
    profile.record("either", rows(point & comma & marked))
    profile.record(".", rows(point & ~comma))
    profile.record(",", rows(comma & ~point))
    if (number := point | comma).any():
        parsed = pc.coalesce(*(numbers.parse_numbers(levels, mark) for mark in ".,"))
        _add_floats(profile, parsed.to_numpy(zero_copy_only=False)[codes[number[codes]]], missing)
        profile.counts["percent"] += len(rows(number & cells.mask(pc.ends_with(levels, "%"))))
        profile.record("currency", numbers.currencies(levels.filter(number)))
    if number.all():
        return

    profile.add_hashes(id_keys(levels.filter(~number)).high)
    truth = cells.mask(pc.is_in(pc.ascii_lower(levels), pa.array(["true", "false"])))
    none = cells.mask(pc.is_in(levels, numbers.NO_NUMBER))
    no_date = cells.mask(cells.matches(levels, NO_DATE))
    dated = _add_text_dates(profile, levels, codes, rows)
    profile.record("truth", rows(truth))
    profile.record("yes_no", rows(cells.mask(truth_values(levels).is_valid()) & ~number))
    profile.record("none", rows(none))
    profile.record("no_date", rows(no_date))
    profile.record("word", rows(~(number | truth | none | no_date | dated)))


def _add_text_dates(
    profile: Profile, levels: pa.Array, codes: np.ndarray, rows: Callable[[np.ndarray], pa.Array]
) -> np.ndarray:
    """Count the dates by the order of their numbers, and return which of the `levels` are dates."""
    day_first, month_first, year_first, short_year = parse_dates(levels)
    by_day, by_month, by_year = ~np.isnan([day_first, month_first, year_first])
    if not (dated := by_day | by_month | by_year).any():
        return dated
    profile.record("text_date", rows(dated))
    profile.record("day_first", rows(by_day & ~by_month))
    profile.record("month_first", rows(by_month & ~by_day))
    profile.record("either_order", rows(by_day & by_month & (day_first != month_first)))
    profile.record("year_first", rows(by_year & ~by_day & ~by_month))
    profile.record("year_last", rows(dated & ~by_year))
    profile.record("short_year", rows(dated & short_year))
    doubtful_zone = cells.matches(levels, rf"[^+]*[ (](?:{'|'.join(AMBIGUOUS_ZONES)})\b.*")
    profile.record("ambiguous_zone", rows(dated & cells.mask(doubtful_zone)))
    year_last = np.fmin(day_first, month_first)
    profile.dates.add_days(year_last[codes[(dated & ~short_year)[codes]]])
    profile.dates.add_short_years(year_first[short_year], year_last[short_year])
    return dated


def _add_integers(profile: Profile, text: pa.Array) -> None:
    profile.record("integer", text)
    leading_zero = pc.and_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 1))
    profile.record("zero_led", text.filter(leading_zero))
