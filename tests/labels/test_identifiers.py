import numpy as np
import pandas as pd
import pytest

from sparselmm.errors import Error
from sparselmm.labels.identifiers import canonical, locate

SPELLINGS = {
    "integer": lambda values: pd.Index(values),
    "unsigned": lambda values: pd.Index(values, dtype="uint8"),
    "nullable": lambda values: pd.Index(values, dtype="Int64"),
    "float": lambda values: pd.Index(values, dtype="float64"),
    "float32": lambda values: pd.Index(values, dtype="float32"),
    "text": lambda values: pd.Index([str(v) for v in values]),
    "text with decimals": lambda values: pd.Index([f"{v}.0" for v in values], dtype="string"),
    "padded text": lambda values: pd.Index([f" {v} " for v in values], dtype=object),
    "categorical": lambda values: pd.CategoricalIndex(values),
    "mixed": lambda values: pd.Index([(int, float, str)[i % 3](v) for i, v in enumerate(values)], dtype=object),
}


@pytest.mark.parametrize("labels", SPELLINGS)
@pytest.mark.parametrize("levels", SPELLINGS)
def test_types_match(labels, levels):
    assert locate(SPELLINGS[labels]([7, 3, 9, 7]), SPELLINGS[levels]([3, 5, 7])).tolist() == [2, 0, -1, 2]


@pytest.mark.parametrize("text", ["0", "10", "-3", "9" * 18, str(2**63 - 1)])
def test_plain_integers_become_numbers(text):
    assert canonical(pd.Index(["5", text])).tolist() == [5, int(text)]


@pytest.mark.parametrize("text", ["", "00", "010", "+3", "1 2", "1_0", "\u0663", str(2**63), "9" * 30])
def test_other_digits_stay_text(text):
    assert canonical(pd.Index(["5", text])).tolist() == ["5", text]


def test_leading_zeros_and_real_decimals_stay_apart():
    levels = pd.Index(["007", "7", "7.1", "7.10", "a"])
    labels = pd.Index([7, "007", "07", 7.1, "7.10", "7.00", "A"])
    assert locate(labels, levels).tolist() == [1, 0, -1, 2, 3, 1, -1]
    assert locate(pd.Index(["007"]), pd.Index([7])).tolist() == [-1]


def test_round_numbers_as_r_writes_them():
    assert locate(pd.Index(["1e+05", "1.2e+07", "1e5"]), pd.Index([12_000_000, 100_000])).tolist() == [1, 0, -1]


@pytest.mark.parametrize("start", [2**53, 2**63 - 2, 12345678901234567890, 98765432109876543210])
def test_long_identifiers_stay_exact(start):
    levels = pd.Index([start, start + 1, start + 2])
    assert locate(pd.Index([str(start + 1), str(start + 3)]), levels).tolist() == [1, -1]
    assert locate(levels, pd.Index([str(start + 2), "5"])).tolist() == [-1, -1, 0]


@pytest.mark.parametrize(
    "labels", [pd.Index([1.2e19]), pd.Index(["a", 2.0**53]), pd.Index([2e7], dtype="float32"), pd.Index([np.inf])]
)
def test_floats_that_lost_digits_are_refused(labels):
    with pytest.raises(Error, match="as text"):
        locate(labels, pd.Index([1, 2]))


@pytest.mark.parametrize(
    "labels",
    [pd.Index([1, np.nan]), pd.Index(["1", None]), pd.Index([1, None], dtype="Int64"), pd.CategoricalIndex([1, None])],
)
def test_missing_labels_match_nothing(labels):
    assert locate(labels, pd.Index(["nan", None, "1"])).tolist() == [2, -1]


def test_an_equal_spelling_wins():
    assert locate(pd.Index(["7.0", "7", "7.00"]), pd.Index(["7", "7.0"])).tolist() == [1, 0, 0]


def test_other_kinds_of_label():
    dates = pd.to_datetime(["2020-01-01", "2021-01-01"])
    assert locate(dates[::-1], dates).tolist() == [1, 0]
    assert locate(pd.Index([True]), pd.Index([False, True])).tolist() == [1]
    assert locate(pd.Index([0.5, 2.0]), pd.Index([2.0, 0.5])).tolist() == [1, 0]


def test_empty():
    assert locate(pd.Index([]), pd.Index([1])).tolist() == []
    assert locate(pd.Index(["a"]), pd.Index([])).tolist() == [-1]
