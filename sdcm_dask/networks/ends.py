"""Choose the two columns that hold the ends of edges, by their headers and their values together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sdcm_dask.errors import InputError
from sdcm_dask.findings import Findings
from sdcm_dask.networks import header_words
from sdcm_dask.networks.sample import ColumnSample
from sdcm_dask.wording import listed, option

NAME_THE_ENDS = f"ends with {option('src')} and {option('dst')}"

_FEW_ROWS = 8  # Values alone say nothing about fewer rows.


@dataclass(frozen=True)
class EndChooser:
    """The evidence on which columns are ends. The first two stand unless it is against them."""

    title: str
    samples: Mapping[str, ColumnSample]
    """The columns that could be ends, in the table's order."""
    has_header: bool
    adds_nodes: bool
    """Whether an end may be absent from the node table."""
    row_per_node: bool
    """Whether there are as many rows as nodes, so that a column that counts the rows may list the nodes."""
    findings: Findings

    def both_ends(self) -> Sequence[str]:
        first = list(self.samples)[:2]
        ends = self._named_pair(first) or self._by_values(first)
        if set(ends) == set(first):
            return first
        self.findings.notice(
            f"{self.title} starts with the columns {listed(first)}, but {ends[0]!r} and {ends[1]!r} were read as "
            f"the ends of its edges, judging by headers and values. To choose others, name the {NAME_THE_ENDS}."
        )
        return ends

    def other_end(self, given: str) -> str:
        """Return the column that goes with the end that the user named."""
        names = list(self.samples)
        pairs = header_words.role_pairs([given, *names]) + header_words.twin_pairs([given, *names])
        partners = [name for pair in pairs if given in pair for name in pair if name != given]
        sound = [
            name for name in (*partners, *names) if self.samples[name].holds_nodes and not self._fault(name)
        ]
        if not sound or sound[0] == names[0] or (self.adds_nodes and not self._fault(names[0])):
            return names[0]
        self.findings.notice(
            f"{self.title} was read with {sound[0]!r} as the other end of {given!r}, not {names[0]!r}. To choose "
            f"another, name both {NAME_THE_ENDS}."
        )
        return sound[0]

    def _named_pair(self, first: list[str]) -> Sequence[str] | None:
        """Return the pair of columns that the header names as ends, if they hold nodes."""
        if not self.has_header:
            return None
        names = list(self.samples)
        roles, twins = header_words.role_pairs(names), header_words.twin_pairs(names)
        starts_with_pair = any(set(pair) == set(first) for pair in roles + twins)
        if not any(
            self._fault(name) or self._doubt(name) or not self.samples[name].holds_nodes for name in first
        ):
            twins = [pair for pair in twins if set(pair) & set(first)]
        pairs = [pair for pair in roles + twins if all(self.samples[name].holds_nodes for name in pair)]
        if not pairs:
            return first if starts_with_pair else None
        widest = max(map(self._reach, pairs))
        pairs = [pair for pair in pairs if 2 * self._reach(pair) > widest]
        if starts_with_pair and (self.adds_nodes or 2 * self._reach(first) > widest):
            rivals = [pair for pair in pairs if pair in roles and set(pair) != set(first)]
            if not rivals or any(set(pair) == set(first) for pair in roles):
                return first
            raise self._undecided(f"starts with {listed(first)}, but {listed(rivals[0])} also look like ends")
        pairs = [pair for pair in pairs if pair in roles] or pairs
        if len(pairs) > 1:
            raise self._undecided(f"could have its ends in {listed(pairs[0])} or in {listed(pairs[1])}")
        if not any(map(self._fault, first)) and 4 * widest < min(self._reach([name]) for name in first):
            return None
        return pairs[0]

    def _by_values(self, first: list[str]) -> Sequence[str]:
        kept = [name for name in first if not self._fault(name)]
        spare = self._spare()
        if len(kept) < 2:
            bad = next(name for name in first if name not in kept)
            cause = f"has {bad!r} among its first two columns, which {self._fault(bad)}"
            plain_id = bad.lower() == "id" and self.samples[bad].node_share == 1
            if len(kept + spare) == 2 and not plain_id and all(self.samples[one].holds_nodes for one in kept):
                return kept + spare
            if spare or (self._is_key(bad) and not header_words.names_measure(list(self.samples)[2])):
                raise self._undecided(cause)
            if not plain_id:
                self._warn(cause, first)
        elif spare and (doubted := [name for name in first if self._doubt(name)]):
            cause = f"{doubted[0]!r} among its first two columns, which {self._doubt(doubted[0])}"
            cause = f"has {cause}, and ids of nodes in {listed(spare)} too"
            sample = self.samples[doubted[0]]
            if sample.distinct == 1 or (sample.counts_rows and not self.row_per_node):
                raise self._undecided(cause)
            self._warn(cause, first)
        elif self.has_header and len(self.samples[first[0]].values) >= _FEW_ROWS:
            least = 0.8 * min(self._reach([name]) for name in first)
            if rivals := [name for name in spare if self._reach([name]) >= least]:
                self._warn(f"has ids of nodes in {listed(rivals)} too", first)
        return first

    def _spare(self) -> list[str]:
        """Return the later columns that could be an end: they hold nodes, and about as many as the others do."""
        sound = [name for name, one in self.samples.items() if one.holds_nodes and not self._fault(name)]
        widest = max((self._reach([name]) for name in sound if not self.samples[name].counts_rows), default=0)
        later = list(self.samples)[2:]
        return [name for name in sound if name in later and self._reach([name]) >= max(0.4 * widest, 2)]

    def _fault(self, name: str) -> str | None:
        """Say why a column is no end, if that is sure."""
        sample = self.samples[name]
        if self._is_key(name):
            return "may number its rows"
        like_an_end = (
            name in list(self.samples)[:2] and sample.node_share > 0.95 and not self._is_narrow(name)
        )
        names_measure = header_words.is_measure_word if like_an_end else header_words.names_measure
        if self.has_header and names_measure(name):
            return "is named like a weight, a time or a kind"
        if sample.holds_dates and not sample.holds_nodes:
            return "holds dates"
        if self.adds_nodes or len(sample.values) < _FEW_ROWS:
            return None
        if sum(one.node_share > 0.95 for one in self.samples.values()) < 2:
            return None
        if sample.counts_rows and sample.node_share < 0.75:
            return "numbers its rows"
        if not sample.holds_nodes and self._is_narrow(name):
            return "holds no ids of nodes"
        return None

    def _doubt(self, name: str) -> str | None:
        """Say why one of the first two columns may be no end. Chains and stars raise no doubt."""
        sample, other = self.samples[name], next(one for key, one in self.samples.items() if key != name)
        if len(sample.values) < _FEW_ROWS or other.counts_rows:
            return None
        if sample.counts_rows:
            return None if other.distinct == 1 else "may number its rows"
        if other.unique and sample.distinct == 1:
            return None
        if sample.distinct == 1:
            return f"is always {sample.values.drop_null()[0].as_py()!r}"
        if self._is_narrow(name):
            return f"has few distinct values ({listed(sample.values.unique().to_pylist(), 3)})"
        return "has no value twice, like a row key" if sample.unique and not other.unique else None

    def _is_key(self, name: str) -> bool:
        sample = self.samples[name]
        repeats_nodes = sample.holds_nodes and not sample.unique
        return self.has_header and header_words.names_row_key(name) and not repeats_nodes

    def _is_narrow(self, name: str) -> bool:
        others = sorted(one.distinct_nodes for key, one in self.samples.items() if key != name) or [0]
        return 2 * self.samples[name].distinct <= others[-2:][0]

    def _reach(self, names: Sequence[str]) -> int:
        return max(self.samples[name].distinct_nodes for name in names)

    def _warn(self, cause: str, ends: Sequence[str]) -> None:
        self.findings.notice(
            f"{self.title} {cause}. {ends[0]!r} and {ends[1]!r} were read as the ends of its edges. To confirm or "
            f"change that, name the {NAME_THE_ENDS}."
        )

    def _undecided(self, cause: str) -> InputError:
        return InputError(
            f"{self.title} {cause}. Name the {NAME_THE_ENDS}, out of {listed(self.samples, 20)}."
        )
