"""What the headers of an edge table say about their columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations

_ROLES = (
    "source/target source/destination source/dest src/dst src/dest src/tgt src/trg from/to ego/alter "
    "sender/receiver sender/recipient sender/beneficiary payer/payee nominator/nominee orig/bene orig/dest "
    "origin/destination origin/dest originator/beneficiary caller/callee caller/receiver follower/followee "
    "follower/followed citing/cited buyer/seller lender/borrower debtor/creditor parent/child tail/head "
    "actor/partner respondent/alter respondent/friend rater/ratee referrer/referred inviter/invitee"
)
_MARKS = "a/b 1/2 0/1 i/j u/v x/y left/right start/end out/in"
_MEASURE = re.compile(
    r"w|wt|wgt|n|weights?|strength|amount|amt|value|count|cnt|freq|frequency|total|score|rating|rank|"
    r"duration|distance|dist|length|cost|price|qty|quantity|times|minutes|hours|days|years|age|wave|"
    r"year|month|week|day|date|time|timestamp|ts|period|round|step|type|kind|layer|sign|closeness"
)
_ROW_KEY = re.compile(
    r"(edge|link|tie|dyad|pair|row|record|rec|line|obs|seq|serial|tran|trans|transaction|transfer|txn|tx|"
    r"payment|event|call|message|msg) ?(id|index|idx|key|no|nr|num|number)|"
    r"id|index|idx|key|no|nr|number|row|obs|seq|#"
)
_NOMINEE = re.compile(
    r"(best)?friends?|bff?|fr|frnd|nom|nomin\w+|alters?|peers?|neighbou?rs?|contacts?|choices?|advi[cs]\w+|buddy"
)
_TIE = re.compile(r"ties?|tied|edge|link|linked|connected|knows?|friends?|friendship|nominated|adjacent")
_ID = re.compile(r"a?id|name|code|no|nr")
_ORDINAL = re.compile(r"\d+|[a-j]|first|second|third|fourth|fifth|st|nd|rd|th")


def _words(name: str) -> list[str]:
    """Split `fromNode_ID2` into from, node, id and 2."""
    return re.findall(r"[^\W\d_]+|\d+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _pairs(names: Sequence[str], opposites: str, *, same_stem: bool) -> list[tuple[str, str]]:
    wanted = {tuple(pair.split("/")) for pair in opposites.split()}
    words = {name: _words(name) for name in names if not names_measure(name)}
    found = []
    for one, other in permutations(words, 2):
        differing = [(a, b) for a, b in zip(words[one], words[other], strict=False) if a != b]
        alike = len(differing) == 1 and len(words[one]) == len(words[other])
        if differing and differing[0] in wanted and (alike or not same_stem):
            found.append((one, other))
    return found


def role_pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of headers that name opposite roles, such as `payer_id` and `payee_id`."""
    return _pairs(names, _ROLES, same_stem=True) or _pairs(names, _ROLES, same_stem=False)


def twin_pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the pairs of headers that differ only by a mark, such as `account_a` and `account_b`."""
    return _pairs(names, _MARKS, same_stem=True)


def numbered_families(names: Sequence[str]) -> list[list[str]]:
    """Group headers such as `friend1` to `friend5`, or `best_friend` and `other_friend`."""
    families = defaultdict(list)
    for name in names:
        words = _words(name)
        stem = [
            word for i, word in enumerate(words) if not _ORDINAL.fullmatch(word) or (i == 0 and words[1:])
        ]
        if names_nominee(name):
            families[next(filter(_NOMINEE.fullmatch, words))].append(name)
        elif stem != words and len(name) > 1 and not names_measure(name):
            families[" ".join(stem)].append(name)
    return [family for family in families.values() if len(family) > 1]


def names_measure(name: str) -> bool:
    """Whether a header names a quantity, a time or a kind, which is no end of an edge."""
    words = _words(name)
    return any(map(_MEASURE.fullmatch, words)) and (words[0] != "n" or not words[-1].isdigit())


def is_measure_word(name: str) -> bool:
    """Whether a header is such a word alone. In `first_year_student`, or as a letter, it is a weak sign."""
    return len(name) > 1 and bool(_MEASURE.fullmatch(name.lower()))


def names_row_key(name: str) -> bool:
    return bool(_ROW_KEY.fullmatch(" ".join(_words(name))))


def names_nominee(name: str) -> bool:
    """Whether a header names a person, as `friend2_id` does and `friend2_sex` does not."""
    words = [word for word in _words(name) if not _ORDINAL.fullmatch(word) and not _ID.fullmatch(word)]
    return (
        bool(words and _NOMINEE.fullmatch(words[-1]))
        and not names_measure(name)
        and words[0] not in ("num", "number", "is", "has")
    )


def is_numbered(name: str) -> bool:
    return any(map(_ORDINAL.fullmatch, _words(name)))


def names_tie(name: str) -> bool:
    return bool(_TIE.fullmatch(" ".join(word for word in _words(name) if word not in ("is", "has", "are"))))
