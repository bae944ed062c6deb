import gzip

import pytest

from sparkproto import AutoClustering, ReadingWarning, open_table, read_table
from sparkproto.auto.columns.choice import Selection
from sparkproto.io.header_rows import MAX_TABLE_COLUMNS
from tests.io.saving import (
    FORMS,
    TEXT,
    assert_are_the_penguins,
    joined,
    names,
    read,
    saved,
    workbook,
)


@pytest.fixture
def reading(tmp_path):
    return lambda content, name="t.csv", **options: read(saved(tmp_path, name, content), **options)


@pytest.mark.parametrize("name", FORMS)
def test_a_resaved_file_reads_as_the_clean_one(reading, name):
    rows, choice, _ = reading(FORMS[name], name)
    assert_are_the_penguins(rows, choice)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Größe", "Île", "Côte d'Azur", "São Tomé"]),
        ("cp1251", ["Размер", "Остров Мечты", "Пингвин Адели", "Самка"]),
        ("cp932", ["大きさ", "ペンギンの島", "東京都", "めす"]),
        ("gb18030", ["大小", "企鹅的岛屿", "北京市", "我们的数据"]),
        ("cp949", ["크기", "펭귄의 섬", "서울특별시", "암컷입니다"]),
    ],
)
def test_a_legacy_code_page_is_found_and_named(reading, encoding, words):
    text = f"place,{words[0]}\n" + "".join(f"{w},{i}.5\n" for i, w in enumerate(words[1:]))
    rows, _, notes = reading(text.encode(encoding))
    assert [rows.columns[1], *rows["place"]] == words
    assert encoding in notes
    assert "--encoding" in notes


def test_a_doubtful_code_page_changes_no_digit_and_the_note_shows_a_word(reading):
    content = "price;x\n" + "".join(f"£{37 * i};{i % 7}\n" for i in range(100))
    rows, _, notes = reading(content.encode("cp1252"))
    assert rows["x"].tolist() == [i % 7 for i in range(100)]
    assert "0' looks wrong, pass --encoding" in notes
    assert reading(content.encode("cp1252"), encoding="cp1252")[0]["price"][2] == 74


def test_the_given_encoding_wins(reading):
    rows, _, notes = reading("x,Łódź\n1,2\n3,5\n".encode("cp1250"), encoding="cp1250")
    assert (list(rows), notes) == (["x", "Łódź"], "")


@pytest.mark.parametrize(
    ("content", "message", "settled", "expected"),
    [
        ("x;y\n1.234;1\n2.500;2\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        ("x;y\n1.234;1\n2.500;2\n", "--decimal", {"decimal": "."}, [1.234, 2.5]),
        ('x,y\n"1,234",1\n"2,500",2\n', "--decimal", {"decimal": "."}, [1234, 2500]),
        ("x\n1,5\n2,5\n", "--delimiter", {"delimiter": ";"}, [1.5, 2.5]),
        ("400,410,420\n5,3,9\n6,1,2\n", "--header-line", {"header_line": 1}, [5, 6]),
        ("400,410,420\n5,3,9\n6,1,2\n", "--no-header", {"header_line": 0}, [400, 5, 6]),
        (
            "7,oops,9\n5,3,9\n6,1,2\n",
            "--no-header",
            {"header_line": 0, "missing": ["oops"]},
            [7, 5, 6],
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(
    reading, content, message, settled, expected
):
    with pytest.raises(ValueError, match=message):
        reading(content)
    assert reading(content, **settled)[0].iloc[:, 0].dropna().tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("\ufeff \n\n,,\n", "is empty"),
        ("x,y\n", "header but no rows"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3 has 3 fields"),
        ('x,y\n1,"a\n2,b\n3,c\n', "quote on line 2"),
        ('x,y\n1,"a\n2,"b"\n3,c\n', "quote on line 2"),
        (bytes(range(256)) * 4, "not a table of text"),
        (gzip.compress(TEXT.encode())[:-40], "compressed file is damaged"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as xlsx"),
        ("<table>\n<tr><td>1</td></tr>\n<tr><td>2</td></tr>\n</table>", "HTML or XML"),
        ('<?xml version="1.0"?>\n<Workbook>\n</Workbook>', "HTML or XML"),
        (b"PAR1\x15\x04 and no more", "not Parquet"),
        (("1," * MAX_TABLE_COLUMNS + "1\n") * 2, "limit of 10,000"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused(reading, content, message):
    with pytest.raises(ValueError, match=message):
        reading(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,1\nlost,2\n3,4\n", "'lost'.*--na"),
        ("x;y\n1.5;1\n2,5;2\n3.5;1\n", "'2,5'"),
        ("x,y\n5%,1\n0.3,2\n", "mixes numbers"),
        ("x,y\n5,1\ninf,2\n4,4\n", "'inf'"),
    ],
)
def test_an_odd_cell_in_a_named_column_is_refused(reading, content, message):
    with pytest.raises(ValueError, match=message):
        reading(content, selection=Selection(columns=["x"]))


@pytest.mark.parametrize(
    ("content", "header", "rows"),
    [
        ("country,2019,2020\nA,1.5,2\nB,3,4\n", ["country", "2019", "2020"], 2),
        ("0,1,2\n1.5,2,7\n3,4,1\n", ["0", "1", "2"], 2),
        (",a,b\n0,1.5,2\n1,3,4\n", ["column1", "a", "b"], 2),
        ("x,X,x_2, a  b.c \n1,2,3,4\n2,3,4,5\n", ["x", "X_3", "x_2", "a b.c"], 2),
        ("name,x,y\nA,,\nB,NA,NA\nC,1,2\nD,2,5\nE,,\n", ["name", "x", "y"], 5),
        ("A,NA,NA\nC,1.5,2\nD,2,5\n", ["column1", "column2", "column3"], 3),
        ("Author,Ann\n\nx,y\n1,2\n3,4\n", ["x", "y"], 2),
        ("time,40,50\n0.5,1.25,3.5\n1.0,2.5,4.75\n", ["time", "40", "50"], 2),
        ("depth;5;100;20\n1;0,5;1,5;7,1\n2;0,7;1,1;6,2\n", ["depth", "5", "100", "20"], 2),
        ("Ann,40,50\nBob,1.5,3.5\nCy,2.5,4.5\n", ["column1", "column2", "column3"], 3),
        (",size,tone\nAnn,big,dark\nBob,small,pale\n", ["column1", "size", "tone"], 2),
        ("body mass\n1.5\n2.5\n", ["body mass"], 2),
        ("x,y,\n1,2,\n3,4,\n", ["x", "y"], 2),
        ('x,"a, b\nc"\n1,"two\nlines"\n3,4 5\n', ["x", "a, b c"], 2),
    ],
)
def test_the_header_is_found_and_no_row_is_lost(reading, content, header, rows):
    table = reading(content)[0]
    assert (list(table), len(table)) == (header, rows)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('x,y\n200,1\n"1,700",2\n800,4\n', [200, 1700, 800]),
        ("x;y\n12.500;1\n950;2\n40;4\n1.020;3\n", [12500, 950, 40, 1020]),
    ],
)
def test_a_mark_that_sets_in_at_a_thousand_parts_thousands(tmp_path, content, expected):
    with pytest.warns(ReadingWarning) as notes:
        assert read_table(saved(tmp_path, "t.csv", content))["x"].tolist() == expected
    assert "with a thousands separator; decimal changes that" in str(notes[-1].message)


def test_among_small_numbers_such_a_mark_is_still_in_doubt(reading):
    with pytest.raises(ValueError, match="--decimal"):
        reading('x,y\n2,1\n"1,700",2\n8,4\n')


@pytest.mark.parametrize("cells", [["1.5", "2", "7"], ["yes", "no", "no"]])
def test_too_many_columns_are_refused_before_they_are_surveyed(tmp_path, monkeypatch, cells):
    monkeypatch.setattr("sparkproto.io.cells.survey", pytest.fail)
    rows = [[f"x{place}" for place in range(3000)], *([cell] * 3000 for cell in cells)]
    with pytest.raises(ValueError, match="3,000 columns are past the limit"):
        AutoClustering().fit(open_table(saved(tmp_path, "t.csv", joined(rows))))


def test_what_is_skipped_or_filled_is_said(reading):
    notes = reading("Birds\nx,y,z\n1,2,3\n4,5\n7,8,9\n6,5,1\nTotal,15,12\nSource: us\n")[2]
    assert "line 1 ('Birds')" in notes
    assert "2 lines from line 7" in notes
    assert "fewer than 3 fields" in notes


def test_text_is_kept_as_it_was_written(reading):
    rows, choice, _ = reading(
        "code,land,x\n007,NA,1.5\n012,FI,-999.0\n020,SE,3\n", missing=["-999"]
    )
    assert rows["code"].tolist() == ["007", "012", "020"]
    assert rows["land"].tolist() == ["NA", "FI", "SE"]
    assert rows["x"].isna().tolist() == [False, True, False]
    assert names(choice.features) == ["x"]


def test_a_stray_word_in_a_column_that_is_not_used_is_kept(reading):
    rows, _, _ = reading("x,y\n1,1\nlost,2\n3,4\n", selection=Selection(exclude=["x"]))
    assert rows["x"].tolist() == ["1", "lost", "3"]


def test_a_sheet_is_taken_by_name(reading):
    book = workbook(other_sheet=True)
    assert_are_the_penguins(*reading(book, "b.xlsx", sheet="Birds")[:2])
    with pytest.raises(ValueError, match="the sheets are 'Sheet', 'Birds'"):
        reading(book, "b.xlsx", sheet="Fish")


def test_json_numbers_are_never_taken_for_thousands(reading):
    lines = '{"a": {"b": 1.234}, "c": "1,5", "d": 1.234}\n{"a": {"b": 2.5}, "c": "2,5", "d": "7"}\n'
    rows = reading(lines, "t.jsonl")[0]
    assert rows.to_dict("list") == {"a.b": [1.234, 2.5], "c": [1.5, 2.5], "d": [1.234, 7]}
    with pytest.raises(ValueError, match="line 3 is not valid JSON"):
        reading(lines + '{"a": ', "t.jsonl")
