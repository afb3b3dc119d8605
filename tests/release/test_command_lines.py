"""Exit statuses, help pages, and that no flag of the release goes untried."""

import re

import pytest

from tests.release.command_lines import COMMANDS, LINES


def flags_in_help(text):
    """The flags that a page lists, without those that its descriptions mention."""
    listed = re.findall(r"^ {1,4}(-\S+(?:,? (?:/ )?-\S+)*)", text, re.MULTILINE)
    return set(re.findall(r"--?[a-z][a-z-]*", " ".join(listed)))


@pytest.mark.parametrize("name", LINES)
def test_exit_status(runs, name):
    assert runs[name].status == LINES[name][0]
    if runs[name].status == 2:
        assert not runs[name].out.exists()


@pytest.mark.parametrize("command", ["sdcm", *COMMANDS])
def test_help_lists_every_flag_and_each_is_run(runs, answers, command):
    for form in ("h", "help"):
        answers.include(f"flags of {command}", flags_in_help(runs[f"{command}-{form}"].stdout))
    lines = [line.split() for _, line in LINES.values()]
    used = {
        word
        for words in lines
        if words[0] == command or (words[0][0] == "-" and command == "sdcm")
        for word in words
    }
    assert set(answers.known[f"flags of {command}"]) <= used


def test_help_lists_the_commands(runs):
    assert set(COMMANDS) <= set(runs["sdcm-h"].stdout.split())


def test_version(runs):
    assert re.search(r"\d+\.\d+", runs["version"].stdout)


@pytest.mark.parametrize("command", ["fit", "prepare", "score", "compare"])
def test_the_scheduler_gets_the_work(runs, command):
    assert runs[f"{command}-scheduler"].tasks > 0
