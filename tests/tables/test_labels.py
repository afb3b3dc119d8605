import numpy as np
import pyarrow as pa
import pytest

from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.yes_no import YesNo
from tests.tables.helpers import check, delimited, nodes_with, refused, through_json


@pytest.mark.parametrize(
    "cells",
    [
        [1, 0, None, 1],
        [1, -1, None, 1],
        [1.0, 0.0, float("nan"), 1.0],
        [True, False, None, True],
        ["TRUE", "false", "", "True"],
        ["Yes", "NO", " ", "yes "],
        ["y", "n", "NA", "Y"],
        ["t", "f", "\\N", "t"],
        ["+1", "-1", "null", "1.0"],
        ["yes", "no", "None", "yes"],
        ["yes", "0", "", "TRUE"],
    ],
)
def test_usual_labels_need_no_option(cells, file):
    text = file(delimited([("id", "label"), *enumerate(cells)]))
    for nodes in (nodes_with(label=cells), text):
        result = check(nodes)
        assert result.labels == {0: 1, 1: -1, 2: 0, 3: 1}
        assert (YesNo.found_in(result.checked).positives, YesNo.found_in(result.checked).negatives) == (2, 1)
        assert (result.counts["labeled_nodes"], result.counts["unlabeled_nodes"]) == (3, 1)


@pytest.mark.parametrize("pair", [(0, 1), (-1, 1), (False, True), ("No", "Yes")])
def test_the_users_own_values_are_kept(pair, file):
    for nodes in (nodes_with(label=pair), file(delimited([("id", "label"), *enumerate(pair)]))):
        coding = through_json(YesNo.found_in(check(nodes).checked))
        assert repr((coding.negative, coding.positive)) == repr(pair)


def test_minus_one_zero_and_one_need_unlabeled():
    nodes = nodes_with(label=[-1, 0, 1])
    refused(nodes, saying=["'label'", "-1, 0 and 1", "--unlabeled"])
    assert check(nodes, unlabeled="0").labels == {0: -1, 1: 0, 2: 1}
    assert check(nodes, unlabeled=np.int8(-1)).labels == {0: 0, 1: -1, 2: 1}


def test_other_words_need_positive():
    nodes = nodes_with(label=["gop", "dem", "DEM", "?"])
    refused(nodes, unlabeled="?", saying=["'gop'", "--positive"])
    refused(nodes, unlabeled="?", positive="green", saying=["'green'", "'gop'", "Name one"])
    assert check(nodes, positive="Dem", na_values=["?"]).labels == {0: -1, 1: 1, 2: 1, 3: 0}
    refused(nodes_with(label=[1, 2]), saying=["1, 2", "--positive"])


@pytest.mark.parametrize(
    ("cells", "positive"), [([1, 0], "0"), ([2.0, 1.0], 1), ([False, True], "1"), (["no", "yes"], True)]
)
def test_positive_in_another_spelling(cells, positive):
    assert check(nodes_with(label=cells), positive=positive).labels == {0: -1, 1: 1}


def test_a_word_for_missing_is_a_class_when_named_positive():
    assert check(nodes_with(label=["EU", "NA", ""]), positive="NA").labels == {0: -1, 1: 1, 2: 0}


def test_a_number_in_na_values_is_unlabelled_in_any_spelling():
    assert check(nodes_with(label=["0.0", "1.0", "-9.0"]), na_values=["-9"]).labels == {0: -1, 1: 1, 2: 0}


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["a", "b", "c"], "3 classes ('a', 'b', 'c')"),
        ([i / 7 for i in range(500)], "more than 20 classes"),
        ([1, 1, None], "only one class (1)"),
        (["yes", "YES", "true"], "only one class"),
        (pa.nulls(2), "no labels"),
        (["", "NA"], "no labels"),
        ([[0], [1]], "numbers or words"),
    ],
)
def test_a_label_needs_two_classes(cells, cause):
    refused(nodes_with(label=cells), saying=["'label'", cause])


def test_options_survive_json():
    options = TableOptions("id", "label", features=["x"], positive=np.int64(2), na_values=[-9], decimal=",")
    assert through_json(options) == options
