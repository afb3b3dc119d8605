"""Follow a page of the manual as its reader would, and compare what is printed with what the page shows."""

import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import sdcm_here

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_DECIMAL = r"(-?\d+\.\d+)"


def blocks(page, *languages):
    return [(language, text) for language, text in _BLOCK.findall(page.read_text()) if language in languages]


def follow(page, with_commands):
    """Run the Python. With commands, also write each TOML block to the file that it names first, and run `sdcm`."""
    names = {"__name__": "__main__"}
    for language, text in blocks(page, "python", *(("sh", "toml") if with_commands else ())):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                run, status = sdcm_here(*arguments), re.search(r"# exits with (\d+)", line)
                assert (program, run.exit_code) == ("sdcm", int(status[1]) if status else 0), run.output
                print(run.stdout, run.stderr)


def _about(number, share):
    return pytest.approx(float(number), share, abs=1.5 * 0.1 ** len(number.split(".")[1]))


def assert_shown(page, printed):
    """A line of three dots stands for any lines. Another processor may round a last digit the other way."""
    printed = " ".join(printed.split())
    share = 0.2 if "may differ a little" in page.read_text() else 0
    for _, text in blocks(page, "text"):
        for shown in re.split(r"^ *\.\.\.$", text, flags=re.MULTILINE):
            pieces = re.split(_DECIMAL, " ".join(shown.split()))
            matches = re.finditer(_DECIMAL.join(map(re.escape, pieces[::2])), printed)
            expected = [_about(number, share) for number in pieces[1::2]]
            assert any(list(map(float, found.groups())) == expected for found in matches), (
                f"{shown}\n{printed}"
            )
