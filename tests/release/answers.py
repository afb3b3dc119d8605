"""Compare with the release's answers, or record them."""

import json
from pathlib import Path

PATH = Path(__file__).with_name("answers.json")
TIGHT, INTERVALS = 1e-4, 1e-3


def differences(expected, found, tolerance, place=""):
    """Where `found` departs from `expected`. Its dicts may have further keys."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, value in expected.items():
            if key in found:
                yield from differences(value, found[key], tolerance, f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(expected, list) and isinstance(found, list) and len(expected) == len(found):
        for k, pair in enumerate(zip(expected, found, strict=True)):
            yield from differences(*pair, tolerance, f"{place}/{k}")
    elif not _close(expected, found, tolerance):
        yield f"{place} was {expected!r}, and is {found!r}"


def _close(expected, found, tolerance):
    if type(expected) is float and type(found) in (float, int):
        return abs(found - expected) <= tolerance * (1 + abs(expected))
    return expected == found and isinstance(expected, bool) == isinstance(found, bool)


def plain(value):
    """As JSON holds it, with floats to seven digits and NaN as None."""
    text = json.dumps(value, default=lambda array: array.tolist())
    return json.loads(text, parse_float=lambda x: float(f"{float(x):.7g}"), parse_constant=lambda _: None)


class Answers:
    """When recording, the first use of a name sets its answer, and later uses are checked against that."""

    def __init__(self, recording, path=PATH):
        self.recording, self.path = recording, path
        self.known = {} if recording else json.loads(path.read_text())

    def recall(self, name, found):
        if self.recording:
            self.known.setdefault(name, plain(found))
        return self.known[name]

    def match(self, name, found, tolerance=TIGHT):
        wrong = list(differences(self.recall(name, found), plain(found), tolerance, name))
        assert not wrong, "\n".join(wrong)

    def include(self, name, found):
        gone = set(self.recall(name, sorted(found))) - set(found)
        assert not gone, f"{name}: {sorted(gone)} are gone"

    def write(self):
        lines = (
            f'"{name}":{json.dumps(self.known[name], separators=(",", ":"))}' for name in sorted(self.known)
        )
        self.path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
