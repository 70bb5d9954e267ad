import bz2
import gzip
import io
import lzma
import random
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sparselmm.errors import Error, ModelWarning
from sparselmm.io.reading import read_table

CLEAN = "id,site,n,y,day\n007,Zürich,1,1.5,2024-01-15\n012,Genève,2,,2024-03-02\n130,None,3,-2.25,2024-02-01\n"
GERMAN = "id;site;n;y;day\n007;Zürich;1;1,5;15.01.2024\n012;Genève;2;;02.03.2024\n130;None;3;-2,25;01.02.2024\n"
FULL = CLEAN.replace(",,", ",NA,")


@pytest.fixture(autouse=True, params=["small", "large"])
def either_way(request, monkeypatch):
    """A large file is mapped and scanned by compiled code, and must be read as a small one is."""
    if request.param == "large":
        monkeypatch.setattr("sparselmm.io.sources._LARGE", 0)


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-2.25", '"-2,25"'),
    "declared separator": "sep=;\n" + GERMAN,
    "bars": CLEAN.replace(",", "|"),
    "blanks": FULL.replace(",", "   "),
    "single blanks": FULL.replace(",", " "),
    "blanks and decimal commas": FULL.replace(",", " ").replace(".", ","),
    "blanks and title": "A trial\n" + FULL.replace(",", " "),
    "blanks and title of equal width": "A trial of five words\n\n" + FULL.replace(",", " "),
    "title": "A trial\n" + CLEAN,
    "padded title": "A trial,,,,\n,,,,\n" + CLEAN,
    "titles with commas": "A trial, second round\nExported,2024-01-01\n\n" + CLEAN,
    "title and semicolons": "A trial, second round\n" + GERMAN,
    "comments": "# a trial\n# one, two, three\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n") + ",,,,\n",
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("day,", "day"),
    "trailing separator in the header": CLEAN.replace("day", "day,"),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "dot": CLEAN.replace(",,", ", . ,"),
    "na": FULL,
    "header again": CLEAN.replace("130", "id,site,n,y,day\n130"),
    "decomposed letters": CLEAN.replace("ü", "u\u0308"),
    "typeset minus": CLEAN.replace("-2.25", "\u22122.25"),
    "american dates": CLEAN.replace("2024-01-15", "1/15/2024").replace("2024-03-02", "3/2/2024"),
    "sas dates": CLEAN.replace("2024-01-15", "15JAN2024"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"a.csv": CLEAN, "__MACOSX/._a.csv": "x"}),
}


def test_clean_file(save):
    table = read_table(save(CLEAN))
    assert table["id"].tolist() == ["007", "012", "130"]
    assert table["site"].tolist() == ["Zürich", "Genève", "None"]
    assert table["n"].dtype == np.int64
    np.testing.assert_array_equal(table["y"], [1.5, np.nan, -2.25])
    assert table["day"][1] == pd.Timestamp("2024-03-02")


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_equals_the_clean_one(save, name):
    assert_frame_equal(read_table(save(SAME[name])), read_table(save(CLEAN)), check_exact=True)


REFUSED = {
    "": "empty",
    "a,b,c\n1,2,3\n4,5\n6,7,8\n": "Line 3 has 2 cells",
    "a,b,c\n1,2,3\n4,5,6,7\n6,7,8\n": "Line 3 has 4 cells",
    "a,b,c\n1,2,3\n4,5,6\n7,8": "cut off",
    "a,b,c\n1,2\n3,4\n5,6\n": "Line 2 has 2 cells",
    "a,b\n1,2,5\n2,3,5\n": "Line 2 has 3 cells",
    "a,b\nx,y,z\nu,v,w\n": "Line 2 has 3 cells",
    "a b c\n1 2 3\n4  6\n7 8 9\n": "Line 3 has 2 cells",
    'a,b\n1,"x\n2,y\n': "quotation mark",
    'a,b\n1,"x\n2,"y\n3,z\n': "quotation mark",
    "id\nA,1\nB,2\n": "Line 2 has 2 cells",
    "a,b, a\n1,2,3\n": "More than one column is named 'a'",
    "1,2.5\n2,3.5\n": "header=False",
    "S1,drug,2.5\nS2,drug,3.5\n": "header=False",
    "a;b\nx;1.234\ny;12.500\n": "decimal=",
    'a,b\nx,"1,234"\ny,"12,500"\n': "decimal=",
    "a,b\n1,\x002\n": "not text",
    "<html><body>": "web page",
}


@pytest.mark.parametrize("content", REFUSED)
def test_refusals_name_the_cause(save, content):
    with pytest.raises(Error, match=REFUSED[content]):
        read_table(save(content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\nx;1.234\n", {"decimal": ","}, [1234]),
        ("a;b\nx;1.234\n", {"decimal": "."}, [1.234]),
        ("a;b\n0,5;1,234\n", {}, [1.234]),
        ('a,b\n0.5,"1,234"\n', {}, [1234]),
        ('a,b\n0.5,"1,2"\n', {}, ["1,2"]),
        ("a;b\nx;1.234,5\n", {}, [1234.5]),
        ("a,b\nx,1.10\ny,1.1\n", {"text": "b"}, ["1.10", "1.1"]),
        ("a,b\nx,NA\ny,EU\n", {"missing": []}, ["NA", "EU"]),
        ("a,b\nx,null\ny,None\n", {}, ["null", "None"]),
        ("a,b\nx,<5\ny,7\nz,8.50\n", {}, ["<5", "7", "8.50"]),
        ("a,b\nx,TRUE\ny,FALSE\n", {}, [True, False]),
        ("a,b\nx,F\ny,F\n", {}, ["F", "F"]),
        ("a,b\nx,12345678901234567890\ny,7\n", {}, ["12345678901234567890", "7"]),
        ("a,b\nx," + "9" * 400 + "\n", {}, ["9" * 400]),
        ("a,b\nx,12E3456\n", {}, ["12E3456"]),
        ("a,b\nx,\uff11\uff12\n", {}, [12]),
        ('a,b\nx,5" tall\ny,"p,""q""\nr"\n', {}, ['5" tall', 'p,"q"\nr']),
        ("a,b\nx,01/02/2024\n", {"dates": "dmy"}, [pd.Timestamp("2024-02-01")]),
        ("a,b\nx,1/2/24 3:04 PM\n", {"dates": "mdy"}, [pd.Timestamp("2024-01-02 15:04")]),
        ("a,b\nx,01.02.2024\n", {}, [pd.Timestamp("2024-02-01")]),
        ("a,b\nx,01.02.2024\n", {"dates": "mdy"}, [pd.Timestamp("2024-01-02")]),
        ("a,b\nx,15.01.2024\n", {"dates": "mdy"}, [pd.Timestamp("2024-01-15")]),
        ("a,b\nx,01.15.24\n", {"dates": "mdy"}, [pd.Timestamp("2024-01-15")]),
        ("a,b\nx,2024-01-02T03:00+01:00\n", {}, [pd.Timestamp("2024-01-02 02:00")]),
        ("a,b\nx,01-701-1015\n", {}, ["01-701-1015"]),
        ("a,b\nx,2024-02-30\n", {}, ["2024-02-30"]),
        ("p,q\na,b\nx,1\n", {"skip": 1}, [1]),
        ("a,b\nx,1\n\nSource: us\n", {"footer": 1}, [1]),
        ("a:b\nx:1\n", {"separator": ":"}, [1]),
        ("b\nWeek 2\nWeek 4\nWeek 8\n", {}, ["Week 2", "Week 4", "Week 8"]),
        ("b\n1\n2\n", {}, [1, 2]),
        ("a,b\n", {}, []),
        (",b\nx,1\n", {}, [1]),
        ('"a" "b"\n"1" "x y" 3\n"2" "z" 4\n', {}, [3, 4]),
        ("a,b\nx,drug\ny,Drug\nz,Drug\n", {"case": "merge"}, ["Drug"] * 3),
        ("a,b\nx,drug\ny,Drug\n", {"case": "keep"}, ["drug", "Drug"]),
    ],
)
def test_values(save, content, options, expected):
    assert read_table(save(content), **options)["b"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nx,drug\ny,Drug\n", "'drug' and 'Drug'.*case='merge'"),
        ("a,b\nx,01/02/2024\n", "dates='dmy'"),
        ("a,b\nx,1\nTotal,1\n", "footer=1"),
        ("a,b,c\n,kg,cm\nx,1,2\n", "units"),
        (CLEAN.encode("cp1252"), "'Zürich'.*encoding="),
    ],
)
def test_doubts_are_warnings_that_name_the_option(save, content, message):
    with pytest.warns(ModelWarning, match=message):
        read_table(save(content))


def test_code_pages(save):
    assert read_table(save("a,b\n1,Łódź\n".encode("cp1250")), encoding="cp1250")["b"][0] == "Łódź"
    with pytest.raises(Error, match="Line 2 is not in the encoding"):
        read_table(save(CLEAN.encode("cp1252")), encoding="utf-8")


def test_a_header_with_one_name_is_not_a_title(save):
    assert list(read_table(save("id,,\nA,1,2\nB,3,4\n"))) == ["id", "column2", "column3"]


def test_no_header_and_numbers_as_names(save):
    assert read_table(save("1 2\n3 4\n"), header=False).to_dict("list") == {"column1": [1, 3], "column2": [2, 4]}
    assert list(read_table(save("id,2001,2002\nA,1,2\n"))) == ["id", "2001", "2002"]


@pytest.mark.parametrize("late", ["007", '"007"', " 007"])
def test_a_leading_zero_far_down_is_seen(save, late):
    table = read_table(save("y,id\n" + "1.5,7\n" * 5000 + f"1.5,{late}\n"))
    assert table["id"].unique().tolist() == ["7", "007"]


def test_long_integers_with_gaps_stay_exact(save):
    column = read_table(save("a,b\nx,9007199254740993\ny,\n"))["b"]
    assert int(column[0]) == 9007199254740993 and pd.isna(column[1])


@pytest.mark.parametrize("separator", [",", ";"])
def test_codes_for_missing(save, separator):
    path = save("a,b\nx,-99.0\ny,2\nz,?\n".replace(",", separator))
    np.testing.assert_array_equal(read_table(path, missing=["-99", "?"])["b"], [np.nan, 2, np.nan])


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ",")])
def test_floats_come_back_exactly(tmp_path, separator, decimal):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=3000), "y": rng.normal(size=3000) * 10.0 ** rng.integers(-99, 99, 3000)})
    table.to_csv(tmp_path / "t.csv", index=False, sep=separator, decimal=decimal)
    assert_frame_equal(read_table(tmp_path / "t.csv"), table, check_exact=True)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "base64"},
        {"separator": ",,"},
        {"decimal": 1},
        {"header": 0},
        {"skip": -1},
        {"skip": 10**9},
        {"text": "sight"},
        {"missing": object()},
        {"dates": "ymd"},
        {"case": []},
    ],
)
def test_bad_options(save, options):
    with pytest.raises(Error):
        read_table(save(CLEAN), **options)


def test_bad_paths(save, tmp_path):
    save(CLEAN)
    for path, message in [
        (tmp_path / "tabel.csv", "Did you mean 'table.csv'"),
        (tmp_path, "'cut.gz'. It is damaged"),
        ((tmp_path / "table.csv").as_uri(), "only local files"),
        (3, "path cannot be 3"),
        ("a\0b", "no such file"),
        (save(zipped(a="x", b="y"), "two.zip"), "one file"),
        (save(gzip.compress(CLEAN.encode())[:-9], "cut.gz"), "cut off"),
    ]:
        with pytest.raises(Error, match=message):
            read_table(path)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(a=data)])
def test_expansion_is_held_to_the_memory_limit(save, monkeypatch, compress):
    monkeypatch.setenv("SPARSELMM_MEMORY_LIMIT", "1MB")
    with pytest.raises(Error, match="expanded.*SPARSELMM_MEMORY_LIMIT"):
        read_table(save(compress(b"a,b\n" + b"1,2\n" * 100_000)))


def test_mangled_files_meet_a_check_of_our_own(save):
    rng = random.Random(1)
    for _ in range(400):
        text = list(rng.choice([CLEAN, GERMAN, SAME["blanks"], SAME["all quoted"], SAME["padded title"]]))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 9)] = rng.choice([*',;\t\n" .0e#-\u00a0', ""])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            try:
                read_table(save("".join(text)))
            except Error as error:
                assert error.__cause__ is None, "".join(text)


def test_reference_files_read_as_pandas_reads_them(shared):
    for path in [*shared.glob("*/*.csv"), shared / "wheat/markers.csv.gz"]:
        table = read_table(path)
        assert_frame_equal(table, pd.read_csv(path, dtype={"POOLINV": str}), obj=path.name)


def test_a_long_file_with_line_ends_inside_cells(save):
    text = "id,note\n" + '7,"a\n\nb,\nc"\n' * 40_000
    assert read_table(save(text + "007,x\n"))["id"].iloc[-2:].tolist() == ["7", "007"]
    with pytest.raises(Error, match="Line 160,002 has 1 cell"):
        read_table(save(text + "8\n9,x\n"))


@pytest.mark.parametrize("units", [",wk,kg", "-,weeks,kg", "(code),,[kg]"])
def test_a_row_of_units(save, units):
    path = save(f"id,week,weight\n{units}\n1,2,3.5\n2,4,4.5\n")
    with pytest.warns(ModelWarning, match="Line 2 .* units=True"):
        read_table(path)
    assert read_table(path, units=True).to_numpy().tolist() == [[1, 2, 3.5], [2, 4, 4.5]]


@pytest.mark.parametrize("piece", [7, 1000])
def test_nothing_is_missed_at_any_place_in_a_block(save, monkeypatch, piece):
    monkeypatch.setattr("sparselmm.io.text.grid._BLOCK", piece)
    monkeypatch.setattr("sparselmm.io.text.grid._PIECE", piece)
    monkeypatch.setattr("sparselmm.io.text.decoding._PIECE", piece)
    for shift in range(1, 8) if piece == 7 else range(105, 122):  # the scan counts 128 bytes at a time
        head = f"n,arm,id\n1,{'b' * shift},5\n2,a,6\n"
        for line, last in ("3,a,07", [3, "a", "07"]), ("3,a ,7", [3, "a", 7]), (",,", [2, "a", 6]):
            assert read_table(save(f"{head}{line}\n")).iloc[-1].tolist() == last
        assert len(read_table(save(f"{head}n,arm,id\n3,a,7\n"))) == 3
        with pytest.raises(Error, match="Line 4 has 2 cells"):
            read_table(save(f"{head}3,a\n4,a,7,8\n"))
        with pytest.warns(ModelWarning, match="only in case"):
            read_table(save(f"{head}3,A,7\n"))
