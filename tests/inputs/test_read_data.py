"""Files as people save them give the values that were meant, or a clear error."""

import datetime as dt
import gzip
import warnings
from pathlib import Path

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import tidyboot as tb
from tidyboot.inputs.reading.large import LARGE_BYTES

UN = tb.load_un().head(30)
CSV = UN.write_csv()
HEAD, BODY = CSV.split("\n", 1)


def read_with_note(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = tb.read_data(path, **options)
    assert len(caught) <= 1
    return frame, "".join(str(each.message) for each in caught)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_with_note(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        *(load().write_csv() for load in (tb.load_crime, tb.load_un, tb.load_cps)),
        'a,b,c\n"two\nlines, ""quoted""",TRUE,2020-01-31\nNone,false,\n',
        "country,2019,2020\nA,1,2\nB,3,4\nC,,\n",
        "x\n1.125\n\n2.250\n",
        "full name\nAda Lovelace\nAlan Turing\n",
        "x,g\nNaN,+\n1e-3,-\ninf,Na\n",
        "id,x\n9007199254740993,1\n2,1\n3,1\n4,3\n",
        "a,b\nx,y\n",
    ],
    ids=range(10),
)
def test_a_clean_file_is_read_as_polars_reads_it(read, text):
    frame, note = read(text)
    assert_frame_equal(frame, pl.read_csv(text.encode()), check_exact=True)
    assert not note


TOTAL = f"Total,,{UN['infant_mortality'].sum()},{UN['gdp'].sum()}\n"
SAVED = {
    "semicolons": (UN.write_csv(separator=";"), ""),
    "sep line": ("sep=|\n" + UN.write_csv(separator="|"), ""),
    "utf-16": (UN.write_csv(separator="\t").encode("utf-16"), ""),
    "unmarked utf-16": (CSV.encode("utf-16-le"), ""),
    "bom": (CSV.encode("utf-8-sig"), ""),
    "old mac": (CSV.replace("\n", "\r"), ""),
    "gzip": (gzip.compress(CSV.encode()), ""),
    "empty edges": (CSV.replace("\n", ",\n") + ",,,,\n\n", ""),
    "decimal comma": (UN.write_csv(separator=";", decimal_comma=True), "decimal="),
    "padded": (CSV.replace(",", " , "), "Trimmed"),
    "padded quotes": (UN.write_csv(quote_style="always").replace(",", " , "), "Trim"),
    "titles": ("Table 1\nSaved:,today\n\n" + CSV, "row 4"),
    "group names": ("Place,,Health,Wealth\n" + CSV, "row 2"),
    "units": (f"{HEAD}\n,,per 1000,$\n{BODY}", "first_row=2"),
    "dashes": (f"{HEAD}\n,,-,-\n{BODY}", "first_row=2"),
    "survey": (
        f"{HEAD}\nWho?,Where?,Deaths?,GDP?\n{{1}},{{2}},{{3}},{{4}}\n{BODY}",
        "row 3",
    ),
    "footnotes": (CSV + TOTAL + "\nFrom the UN,,,\n* rounded\n", "holds totals"),
    "bare totals": (CSV + TOTAL.removeprefix("Total"), "holds totals"),
    "write.csv": (UN.with_row_index("", 1).write_csv(null_value="NA"), "row numbers"),
    "write.table": (
        UN.with_row_index("", 1)
        .write_csv(separator=" ", quote_style="non_numeric", null_value="NA")
        .removeprefix('"" '),
        "row numbers",
    ),
}


@pytest.mark.parametrize("style", SAVED)
def test_a_saved_table_comes_back(read, style):
    content, expected = SAVED[style]
    frame, note = read(content)
    assert_frame_equal(frame, UN, check_exact=True)
    assert expected in note if expected else not note


@pytest.mark.parametrize(
    ("cells", "values", "said", "options"),
    [
        (["$1,200.50", "($3)", "-$4"], [1200.5, -3, -4], "as 1200.5", {}),
        (["12,5%", "3 %"], [12.5, 3], "as 12.5", {}),
        (["\N{MINUS SIGN}2", "3-", "1\xa0200"], [-2, -3, 1200], "as -2", {}),
        (["1.200.000", "1.200"], [1200000, 1200], "as 1200000", {}),
        (["1.200", "950"], [1200, 950], "", {"decimal": ","}),
        (["1.200", "950"], [1.2, 950], "", {"decimal": "."}),
        (["12%", "0.5"], None, "numbers=", {}),
        (["$3", "€4"], None, "numbers=", {}),
        (["007", "12"], None, "numbers=", {}),
        (["007", "12"], [7, 12], "", {"numbers": "v"}),
        (["007", " NA"], None, "", {"text": "v"}),
        (["12345678901234567890123", "1"], None, "digits", {}),
        (["1", "2", "3", "<5"], None, "'<5'", {}),
        (["refused", "2", "3", "4"], None, "'refused'", {}),
        (["1", "2", "3", "5²"], None, "'5²'", {}),
        (["1", ".", "#N/A"], [1, None, None], "missing=", {}),
        (["1.5", "-99.0", "-99"], [1.5, None, None], "", {"missing": {"v": -99}}),
        (["EU", "NA", "None"], None, "Kept 'NA'", {}),
        (["Mild", "NA", "None"], ["Mild", None, "None"], "missing=", {}),
        (["Mild", "NA"], None, "", {"missing": []}),
        (["01.02.2020", "31.01.2020"], None, "", {}),
        (["1/2/20", ""], [dt.date(2020, 2, 1), None], "", {"dates": {"v": "%d/%m/%y"}}),
        (['"Big" Joe', "Al"], None, "", {"quoted": False}),
    ],
    ids=str,
)
def test_a_column(read, cells, values, said, options):
    frame, note = read("k;v\n" + "".join(f"a;{cell}\n" for cell in cells), **options)
    assert frame["v"].to_list() == (values or cells)
    assert said in note if said else not note


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Côte", "cp1252"), ("Республика Беларусь и Российская Федерация", "cp1251")],
)
def test_a_code_page(read, word, encoding):
    content = ("name,x\n" + f"{word},1\n" * 9).encode(encoding)
    frame, note = read(content)
    assert (frame["name"][0], "encoding=" in note) == (word, True)
    assert read(content, encoding=encoding)[1] == ""


@pytest.mark.parametrize(
    ("words", "encoding", "is_read"),
    [
        ("Genève Tromsø São Þórshöfn m³ °C µg £5 ¿Qué? l\u2019été Nº", "cp1252", True),
        ("ÆØÅ Åre Ørsta «à»", "cp1252", True),
        ("Łódź Wrocław Poznań Białystok", "cp1250", True),
        ("Plzeň Budějovice Příbram", "cp1250", True),
        ("Győr Pécs", "cp1250", False),
        ("Москва Тверь", "cp1251", False),
        ("東京 大阪 さいたま", "cp932", True),
        ("男 女", "big5", False),
        ("台北 高雄 新竹", "big5", True),
        ("北京 上海 重庆", "gb18030", False),
        ("서울 부산 대구", "cp949", False),
    ],
)
def test_a_few_words_are_read_rightly_or_their_encoding_is_named(
    read, words, encoding, is_read
):
    content = ("name,x\n" + "".join(f"{w},1\n" for w in words.split())).encode(encoding)
    try:
        frame, said = read(content)
    except tb.InputError as error:
        frame, said = None, str(error)
    if frame is None or frame["name"].to_list() != words.split():
        assert not is_read
        assert f"encoding={encoding!r}" in said
    assert read(content, encoding=encoding)[0]["name"].to_list() == words.split()


@pytest.mark.parametrize(
    ("names", "extra", "row"),
    [
        (
            "mood,hours",
            'Mood,Sleep\n"{""ImportId"":""Q1""}","{""ImportId"":""Q2""}"',
            "ok,7",
        ),
        ("mood", 'Mood\n"{""ImportId"":""Q1""}"', "ok"),
        ("mood,hours", "How do you feel?,Hours slept?", "ok,7"),
        ("mood,diet", "How do you feel?,What do you eat?", "ok,fish"),
        ("mood,diet", "Response,Open-Ended Response", "ok,fish"),
        ("length,width", "mm,mm", "1,2"),
        ("plant,mass", "Units,mg/L", "fern,2"),
        ("speed", "km/h", "2"),
        ("speed", "m s-1", "2"),
    ],
)
def test_extra_headings_are_set_aside(read, names, extra, row):
    text = f"{names}\n{extra}\n" + f"{row}\n" * 3
    frame, note = read(text)
    assert_frame_equal(frame, read(f"{names}\n" + f"{row}\n" * 3)[0])
    assert "first_row=2" in note
    assert read(text, first_row=2)[0].height == 4 + extra.count("\n")


PEOPLE = "name,job,age,pay\nAl,cook,30,1.5\nBo,vet,41,2.5\nCy,cook,52,3.5\n"


@pytest.mark.parametrize("copies", [1, LARGE_BYTES // 40])
@pytest.mark.parametrize(
    "notes",
    [
        "Note:,pay is rounded,,",
        "Source:,the census,2020,",
        "* rounded,to the nearest half,,\nAsk us for more,,,",
        ",,,\na,as of last year,,",
        "Some,,,\n,write their notes,,\n,,down,here",
    ],
)
def test_footnotes_over_several_cells(read, notes, copies):
    table = PEOPLE + PEOPLE.split("\n", 1)[1] * copies
    frame, note = read(f"{table}{notes}\n")
    assert_frame_equal(frame, pl.read_csv(table.encode()))
    assert "last_row=" in note


def test_numbered_footnotes_and_notes_below_totals(read):
    assert read("a,b\n" + "1,2\n" * 9 + "\n1,Provisional for now\n")[0].height == 9
    assert read("a,b\nx,1\ny,2\nz,3\nTotal,6\nNote:,rounded\n")[0].height == 3


@pytest.mark.parametrize(
    "row", ["Di,vet,refused,", "Di,head of sales,,", "Di,nurse,NA,NA", "#4,vet,,"]
)
def test_a_row_with_no_numbers_is_still_data(read, row):
    names, body = PEOPLE.split("\n", 1)
    assert read(f"{PEOPLE}{body}{row}\n")[0].height == 7
    assert read(f"{names}\n{row}\n{body}")[0].height == 4


def test_names_and_rows_can_be_chosen(read):
    frame, note = read("x,x,,y\n1,2,3,4\n5,6,7\n")
    assert frame.columns == ["x", "x_2", "column_3", "y"]
    assert "Row 3 did not have 4 cells" in note
    assert read("x,x\n1,2\n", names=["a", "b"])[0].to_dicts() == [{"a": 1, "b": 2}]
    assert read("5,2\n3,4\n", header=0)[0].rows() == [(5, 2), (3, 4)]
    assert read("5,2\n3,4\n", header=1)[0].columns == ["5", "2"]
    assert read("x\n1,5\n2,25\n")[0].rows() == [(1.5,), (2.25,)]
    assert read(SAVED["units"][0], first_row=2)[0].height == 31
    assert read(CSV + TOTAL, last_row=32)[0].height == 31
    assert read("cereal,x\nBran,3\nOats,4\nTotal,2\n")[0].height == 3


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (",,\n,,\n", {}, "no data"),
        ("\xa0", {}, "no data"),
        (b"a,b\n" + "Москва,1".encode("cp1251"), {}, "encoding='cp1251' for 'Москва'"),
        ("a,b\n", {}, "no rows"),
        ("a;b\nx;1.200\n", {}, r"'1.200'.*decimal='\.' if that is 1.2,.* 1200"),
        ("a,b\nx,1.200\ny,950\n", {}, "two ways"),
        ('a,b\n"1,2",2.848\n', {}, "two ways"),
        ('a,b\nx,"1,200"\n', {}, "two ways"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "Row 3 .* has 3 cells"),
        ("a,b\n1,2,5\n2,4,5\n", {}, "header=|has 3 cells"),
        ('a,b\n"x,1\ny,2\n"z",3\n', {}, "Row 2 .*quoted=False"),
        ("5,2\n3,4\n", {}, "header=0"),
        (b"PK\x03\x04junk", {}, "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", {}, "not text"),
        ("<!DOCTYPE html>", {}, "web page"),
        (CSV, {"sheet": 1}, "does not apply"),
        (CSV, {"text": "GDP"}, "Did you mean 'gdp'"),
        (CSV, {"numbers": "region"}, "'Asia'"),
        (CSV, {"dates": {"region": "%Y"}}, "not a date"),
        (CSV, {"header": 99}, "only 31 rows"),
        (CSV, {"encoding": "klingon"}, "encoding="),
    ],
    ids=range(22),
)
def test_a_file_is_refused(read, content, options, message):
    with pytest.raises(tb.InputError, match=message):
        read(content, **options)


def test_a_path_that_does_not_exist(tmp_path):
    (tmp_path / "crime.csv").touch()
    with pytest.raises(tb.InputError, match=r"Did you mean 'crime\.csv'"):
        tb.read_data(tmp_path / "crimes.csv")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("007,1.5,a", "start with a zero"),
        ("+7,1.5,a", ""),
        ("7,NA,a", "'NA' as missing"),
        ("7,1.5, a", "Trimmed"),
        ("7,1.5,n/a", "'n/a' as missing"),
        ("7,1.5,", ""),
        ("7,1.5", "did not have 3 cells"),
        ("", "blank rows"),
        ("7.5,1.5,a", ""),
    ],
)
def test_an_oddity_deep_in_a_large_file_is_noticed(read, line, said):
    row = "1234567,0.123456789,a label that makes the file large\n"
    rows = row * (LARGE_BYTES // len(row))
    text = f"i,x,g\n{rows}{line}\n{row}"
    frame, note = read(text)
    assert said in note if said else not note
    assert_frame_equal(frame, read(text, header=1)[0])


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    if cell == "=1/0":
                        sheet.write_formula(i, j, cell, None, "#DIV/0!")
                    else:
                        sheet.write(i, j, cell)
    return path


def test_excel_cells_keep_their_values(tmp_path):
    day = dt.date(2020, 1, 31)
    rows = [
        [],
        ["Title"],
        ["id", "x", "three", "day", "ok", "time"],
        ["007", 1e-12, 1.125, day, True, dt.time(6, 30)],
        ["8", "2,5", 2.375, "NA", False, None],
        [9, "=1/0", 3, day, None, None],
    ]
    frame, note = read_with_note(workbook(tmp_path / "a.xlsx", data=rows))
    assert frame.rows() == [
        ("007", 1e-12, 1.125, day, True, dt.timedelta(hours=6.5)),
        ("8", 2.5, 2.375, None, False, None),
        ("9", None, 3, day, None, None),
    ]
    assert "from row 3" in note
    assert "'#DIV/0!' as missing in 'x'" in note


@pytest.mark.parametrize("is_1904", [False, True])
@pytest.mark.parametrize(
    ("form", "days"),
    [
        ("hh:mm", [0, 0.25, 0.5]),
        ("mm:ss.0", [1.5 / 86400]),
        ("d hh:mm", [1.5, 70.25]),
        ("[h]:mm", [-0.5, 1, 60.5, 500.25]),
        (46, [400, 2]),
    ],
)
def test_times_and_durations(tmp_path, is_1904, form, days):
    day = dt.date(1904, 6, 1)
    options = {"date_1904": is_1904, "default_date_format": "yyyy-mm-dd"}
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx", options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "day"])
        sheet.write_column(1, 0, days, book.add_format({"num_format": form}))
        sheet.write_column(1, 1, [day] * len(days))
    times = [dt.timedelta(each) for each in days]
    if is_1904 and max(days) < 1:
        times = [(dt.datetime.min + each).time() for each in times]
    assert tb.read_data(path).rows() == [(each, day) for each in times]


def test_an_old_workbook_that_names_a_code_page():
    # Written by xlwt, with the number in its CODEPAGE record then changed to 1252.
    path = Path(__file__).parent / "files" / "names_cp1252.xls"
    for sheet in "Città", "Города":
        frame = tb.read_data(path, sheet=sheet)
        assert frame.to_dict(as_series=False) == {
            "name": ["Łódź", "東京"],
            "größe": [1, 2],
        }


def test_sheets(tmp_path):
    table = [UN.columns, *UN.rows()]
    path = workbook(tmp_path / "a.xlsx", about=[["Hello"]], un=table, empty=[])
    frame, note = read_with_note(path)
    assert_frame_equal(frame, UN, check_exact=True)
    assert "not 'about'" in note
    with pytest.raises(tb.InputError, match="no data"):
        tb.read_data(path, sheet="empty")
    path = workbook(tmp_path / "b.xlsx", one=table[:3], two=table)
    with pytest.raises(tb.InputError, match="sheet='one'"):
        tb.read_data(path)
    assert [tb.read_data(path, sheet=s).height for s in ("one", 2)] == [2, 30]


def test_spss(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"g": [2.0, 1, 9], "scale": [1.0, 2, 5], "s": ["a", "b", ""]}),
        str(path := tmp_path / "a.sav"),
        variable_value_labels={
            "g": {2: "high", 1: "low", 9: "refused"},
            "scale": {1: "never", 5: "always"},
        },
        missing_ranges={"g": [9]},
    )
    frame, note = read_with_note(path)
    assert frame.rows() == [("high", 1, "a"), ("low", 2, "b"), (None, 5, None)]
    assert frame["g"].dtype == pl.Enum(["low", "high"])
    assert "'9' as missing in 'g'" in note
    assert tb.read_data(path, labels=False, missing=[])["g"].to_list() == [2, 1, 9]


def test_stata(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"g": [2, 1, "a"], "day": [dt.date(2020, 1, 31)] * 3}),
        str(path := tmp_path / "a.dta"),
        variable_value_labels={"g": {1: "low", 2: "high", "a": "refused"}},
        missing_user_values={"g": ["a"]},
    )
    frame, note = read_with_note(path)
    assert frame["g"].to_list() == ["high", "low", None]
    assert frame["day"][0] == dt.date(2020, 1, 31)
    assert "'a' as missing" in note
