"""Each option of `read_table` changes what is read from a format, or is warned of."""

import gzip

import pandas as pd
import pytest

import sparselmm as slm

TABLE = pd.DataFrame({"id": ["a", "b", "c"], "y": [1.5, -99.0, 3.5]})
OPTIONS = {
    "encoding": "utf-8",
    "separator": ",",
    "decimal": ".",
    "header": False,
    "skip": 1,
    "units": True,
    "footer": 1,
    "sheet": 1,
    "dates": "dmy",
    "value_labels": False,
}
LAYOUT = {"decimal", "header", "skip", "units", "footer", "dates"}
USED = {
    "csv": LAYOUT | {"encoding", "separator"},
    "xlsx": LAYOUT | {"sheet"},
    "parquet": set(),
    "feather": set(),
    "rds": {"encoding"},
    "xport": {"encoding"},
    "dta": {"encoding", "value_labels"},
    "sav": {"encoding", "value_labels"},
}


def write(path, kind):
    if kind == "csv":
        TABLE.to_csv(path, index=False)
    elif kind == "xlsx":
        pytest.importorskip("openpyxl")
        TABLE.to_excel(path, index=False)
    elif kind in ("parquet", "feather"):
        pytest.importorskip("pyarrow")
        getattr(TABLE, f"to_{kind}")(path)
    elif kind == "rds":
        pytest.importorskip("rdata", "1.0").write_rds(path, TABLE.astype({"id": "string[python]"}))
    else:
        getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(TABLE, str(path))
    return path


@pytest.mark.parametrize("kind", USED)
def test_a_file(tmp_path, kind):
    path = write(tmp_path / f"t.{kind}", kind)
    slm.read_table(path, **{name: OPTIONS[name] for name in USED[kind]})
    assert slm.read_table(path, missing=-99, text="id", case="merge")["y"].isna().tolist() == [False, True, False]
    for name in OPTIONS.keys() - USED[kind]:
        with pytest.warns(slm.ModelWarning, match=f"option {name}= has no effect"):
            table = slm.read_table(path, **{name: OPTIONS[name]})
        assert table["y"].tolist() == TABLE["y"].tolist()


def test_a_large_or_compressed_text(tmp_path, save, monkeypatch):
    monkeypatch.setattr("sparselmm.io.sources._LARGE", 0)
    path = write(tmp_path / "t.csv", "csv")
    for source in path, save(gzip.compress(path.read_bytes()), "t.gz"):
        with pytest.warns(slm.ModelWarning, match="sheet= has no effect on a text file"):
            slm.read_table(source, sheet="Visits")


def test_in_a_folder_one_file_that_uses_it_is_enough(tmp_path):
    write(tmp_path / "a.csv", "csv")
    write(tmp_path / "b.csv", "csv")
    with pytest.warns(slm.ModelWarning, match="sheet= has no effect") as warned:
        slm.read_table(tmp_path, sheet=1)
    assert len(warned) == 1
    write(tmp_path / "c.xlsx", "xlsx")
    assert len(slm.read_table(tmp_path, sheet=1)) == 9


def test_a_missing_code_that_has_a_label(tmp_path):
    labels = {"y": {1.5: "low", 3.5: "high", -99.0: "refused"}}
    pytest.importorskip("pyreadstat").write_sav(TABLE, str(tmp_path / "t.sav"), variable_value_labels=labels)
    column = slm.read_table(tmp_path / "t.sav", missing=-99)["y"]
    assert column.cat.codes.tolist() == [0, -1, 1]
    assert column.cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize("code", [-99.9, 1e30])
@pytest.mark.parametrize("suffix", ["parquet", "dta"])
def test_a_missing_code_is_found_in_either_precision(tmp_path, suffix, code):
    pytest.importorskip("pyarrow" if suffix == "parquet" else "pyreadstat")
    values = [1.5, code, -100.0]
    table = pd.DataFrame({"single": pd.Series(values, dtype="float32"), "wide": values})
    path = tmp_path / f"t.{suffix}"
    if suffix == "parquet":
        table.to_parquet(path)
    else:
        table.to_stata(path, write_index=False)
    is_missing = slm.read_table(path, missing=code).isna()
    assert is_missing.to_dict("list") == {"single": [False, True, False], "wide": [False, True, False]}
