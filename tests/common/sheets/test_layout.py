import pytest

from servicegym.common.errors import TooLargeError
from servicegym.common.sheets import grids, headers, layout

CLEAN = "station,minutes\nRöntgen,12.5\nlab,1200\n"
SEMICOLONS = "station;minutes\nRöntgen;12,5\nlab;1.200\n"

SAVED_AS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": SEMICOLONS,
    "a line that names the separator": "sep=;\n" + SEMICOLONS,
    "a title with commas": "Visits, by station, in minutes\n\n" + SEMICOLONS,
    "details that name a column": "Station,all\nExported,today\n" + CLEAN,
    "case and spaces": ' STATION , "Minutes" \n Röntgen , 12.5\nlab, "1,200"',
    "other columns": 'note,minutes,,station\n"a, b\nc",12.5,,Röntgen\n,1200,,lab\n',
    "empty rows": "\n,\nstation,minutes\n  \nRöntgen,12.5\n,\nlab,1200\n,,\n",
    "trailing separators": "station,minutes\nRöntgen,12.5,\nlab,1200,\n",
    "a total": CLEAN + "Total:,1212.5\n",
    "a footer": CLEAN + "Total,1212.5\nAverage,606.25\n\nPrinted on 2026-04-07\n",
    "two files joined": "station,minutes\nRöntgen,12.5\n\ufeffstation,minutes\nlab,1200\n",
    "a code fence": f"```csv\n{CLEAN}```\n",
    "two editors": "station,minutes,é\n".encode() + "Röntgen,12.5,\nlab,1200,".encode("cp1252"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_reads_alike(sheet, way):
    rows = sheet(SAVED_AS[way], "station", "minutes").rows
    assert [(row.text("station"), row.number("minutes")) for row in rows] == [
        ("Röntgen", 12.5),
        ("lab", 1200),
    ]


def test_optional_columns_alone_find_the_header(sheet):
    table = sheet("Demand\nperiod,b,A\n1,2,3\n", optional=["A", "B", "C"])
    assert (table.columns, table.header) == (("A", "B"), ("period", "b", "A"))
    (row,) = table.rows
    assert (row.number("A"), row.number("B"), row.blank("C"), row.line) == (3, 2, True, 3)


def test_columns_that_differ_only_in_case_stay_apart(sheet):
    (row,) = sheet("a,A\n1,2\n", "A", "a").rows
    assert (row.number("a"), row.number("A")) == (1, 2)


def test_a_station_may_be_called_total(sheet):
    assert len(sheet("station,minutes\ntotal,1\ntotal,2\n", "station").rows) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "table.csv: the file is empty; it needs .* start, calls"),
        ("start,cals\n", r"row 1: no column 'calls' \(is it 'cals'\?\)"),
        ("Week 3\nstart;Calls per hour\n", r"row 2: .*is it 'Calls per hour'"),
        ("8:00,12\n", "row 1: no column 'start'"),
        ("start,calls,Calls\n", "row 1: columns 2 and 3 are both called 'calls'"),
        ("start,calls\n8:00,1\n8:30,12,5\n", "row 3: 3 cells under a header of 2"),
        ("start,calls,note\n8:00,1,\n8:30,12,5,\n", "row 3: 4 cells under a header of 3"),
        ('start,calls,note\n8:00,1,"busy\n8:30,2,\n', "row 2: a quotation mark"),
        ('start,calls,note\n8:00,1,busy\n8:30,2,"\n9:00,3,"\n', "row 3: a quotation mark"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \(.xls\).*save it as CSV or .xlsx"),
        ("start,calls".encode("utf-16")[:-1], "damaged utf-16"),
    ],
)
def test_refusals_name_the_cause_and_the_place(sheet, content, message):
    with pytest.raises(ValueError, match=message):
        sheet(content, "start", "calls")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Рентген", "cp1251"), ("稗衬滨博", "gbk"), ("尭唆表サウ", "cp932"), ("검사실", "cp949")],
)
def test_another_code_page_is_refused_only_where_it_is_read(sheet, name, encoding):
    (row,) = sheet(f"station,minutes\n{name},5\n".encode(encoding), "station", "minutes").rows
    assert row.number("minutes") == 5
    with pytest.raises(ValueError, match=r"row 2: station .* save the file as UTF-8"):
        row.text("station")


@pytest.mark.slow
def test_limits(sheet, monkeypatch):
    with pytest.raises(TooLargeError, match="rows; keep only"):
        sheet("a\n" + "1\n" * grids.MAX_ROWS, "a")
    with pytest.raises(TooLargeError, match="cells"):
        sheet("a\n" + "," * (grids.MAX_CELLS + 1), "a")
    with pytest.raises(TooLargeError, match="columns"):
        sheet("a" + "," * headers.MAX_COLUMNS, "a")
    monkeypatch.setattr(layout, "MAX_BYTES", 10**6)
    with pytest.raises(TooLargeError, match="limit of 1 MB"):
        sheet("a" * (10**6 + 1), "a")
