import os
from operator import mul, neg

import numpy as np
import pytest
from distributed import get_task_stream

from sdcm_dask.runtime.tasks import Tasks


def pipeline(tasks):
    squares = tasks.map("square", np.square, range(7))
    total = tasks.one("total", sum, squares)
    pairs = tasks.map("pair", lambda a, b, more: (a + more, b), squares, squares[::-1], more=total)
    return tasks.gather(tasks.extract("part", lambda pair: pair[0] - 2 * pair[1], pairs[::-1]))


@pytest.mark.parametrize(("rows_each", "expected"), [(1, 7), (2, 4), (100, 2)])
def test_rows_that_share_a_task_give_the_same_results(client, rows_each, expected):
    with get_task_stream(client) as stream:
        results = pipeline(Tasks(rows_each=rows_each))
    assert results == pipeline(Tasks(here=True)) == [k**2 + 91 - 2 * (6 - k) ** 2 for k in range(6, -1, -1)]
    assert sum(task["key"].startswith("pair") for task in stream.data) == expected


def test_a_row_stays_on_its_worker_unless_shifted(client):
    tasks = Tasks(rows_each=2)
    first, again, shifted = (
        each.run("process", lambda _: os.getpid(), range(6)) for each in (tasks, Tasks(), tasks.shifted(1))
    )
    assert first == again == first[:2] * 3 == shifted[::-1] and first[0] != first[1]


@pytest.mark.parametrize("rows_each", [1, 2, 100])
def test_results_keep_their_rows_however_tasks_are_bundled_and_ordered(client, rows_each):
    tasks = Tasks(rows_each=rows_each)
    for other in (tasks, tasks.reversed(), tasks.shifted(1).reversed()):
        negated = other.extract("negate", neg, tasks.map("square", mul, range(11), range(11)))
        assert other.run("cube", mul, negated, range(11)) == [-(k**3) for k in range(11)]


def test_balanced_rows_keep_their_order_and_reach_every_worker(client):
    tasks = Tasks(balanced=True)
    shared = tasks.share(100)
    with get_task_stream(client) as stream:
        found = tasks.run("add", lambda k, more: (k + more, os.getpid()), range(60), more=shared)
    assert [total for total, _ in found] == list(range(100, 160))
    assert len({process for _, process in found}) == 2 and len(stream.data) < 25
