import numpy as np
import pandas as pd
import pytest

from sparselmm.report import csv_lines
from sparselmm.report.spreadsheet import inert, write_csv


def test_formulas_become_text_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", " @SUM(A1)", "-2+3", "+a", "\t=1", "-7", "-1.5e3", "007", None]
    write_csv(pd.DataFrame({"=name": labels, "estimate": -0.1}), tmp_path / "a.csv")
    expected = ["'=1+1", "' @SUM(A1)", "'-2+3", "'+a", "\\t=1", "-7", "-1.5e3", "007", ""]
    assert (tmp_path / "a.csv").read_text().splitlines() == ["'=name,estimate", *(f"{x},-0.1" for x in expected)]


@pytest.mark.parametrize("label", ["=1+1", "  @a", "\u3000+a"])
def test_one_formula_among_plain_labels_is_found(label):
    assert inert(pd.DataFrame({"a": ["x", label], "b": [label, "x"]})).to_numpy().tolist() == [
        ["x", f"'{label}"],
        [f"'{label}", "x"],
    ]


def test_a_large_table_is_written_as_pandas_would(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(csv_lines, "_ROWS_A_BLOCK", 300)
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=2000) * 10.0 ** rng.integers(-9, 19, 2000)
    numbers[:9] = [0, -0.0, 3, np.nan, np.inf, -np.inf, 1e-4, 1e9, 5e-324]
    labels = np.resize(np.array(["a,b", 'say "b"', "Zürich", None, 7, "=1", " c", "d\ne"], object), 2000)
    table = pd.DataFrame({"level": labels, "n": np.arange(2000) - 5, "a,b": numbers, "mse": rng.random(2000)})
    assert csv_lines.suits_arrow(inert(table))
    write_csv(table, tmp_path / "a.csv")
    expected = inert(table).to_csv(index=False, lineterminator="\n")
    assert (tmp_path / "a.csv").read_bytes() == expected.encode("utf-8-sig")


def test_text_beyond_ascii_is_marked_as_utf8(tmp_path):
    write_csv(pd.DataFrame({"level": ["Zürich"]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes() == "\ufefflevel\nZürich\n".encode()
