from operator import mul, neg

import pytest

from sdcm_dask.runtime.tasks import Tasks


@pytest.mark.parametrize("rows_each", [1, 2, 100])
def test_results_keep_their_rows_however_tasks_are_bundled_and_ordered(client, rows_each):
    tasks = Tasks(rows_each=rows_each)
    for other in (tasks, tasks.turned(), tasks.shifted(1).turned()):
        negated = other.extract("negate", neg, tasks.map("square", mul, range(11), range(11)))
        assert other.run("cube", mul, negated, range(11)) == [-(k**3) for k in range(11)]
