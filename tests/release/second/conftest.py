import os
from pathlib import Path

import pytest

from tests.release.answers import Answers


@pytest.fixture(scope="session")
def answers():
    answers = Answers(os.environ.get("SDCM_RECORD_RELEASE") == "1", Path(__file__).with_name("answers.json"))
    yield answers
    if answers.recording:
        answers.write()
