import datetime
import io
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from servicegym.common.errors import TooLargeError
from servicegym.common.sheets import Source, read_sheet
from servicegym.common.sheets.grids import MAX_BYTES

HEADER = ["start", "calls"]
FIRST_SHEET = "xl/worksheets/sheet1.xml"


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        page.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            page.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def edited(data, member, change):
    result = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return result.getvalue()


@pytest.mark.parametrize(
    ("cell", "label"),
    [
        (datetime.time(7, 30), "07:30"),
        (datetime.timedelta(hours=7.5), "07:30"),
        (datetime.datetime(1900, 1, 1, 0, 30), "00:30"),
        (datetime.datetime(2024, 2, 1, 7, 30), "2024-02-01 07:30"),
        (datetime.datetime(2024, 2, 1), "2024-02-01 00:00"),
        ("7:30 PM", "19:30"),
    ],
)
def test_time_cells(sheet, cell, label):
    assert sheet(workbook(a=[HEADER, [cell, 1]]), *HEADER).times("start").label(0) == label


def formatted(rows, code, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in [HEADER, *rows]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = code
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize("epoch", [None, datetime.datetime(1904, 1, 1)])
def test_totals_of_over_a_day_that_are_shown_as_clock_times(sheet, epoch):
    table = sheet(formatted([[x / 24, 1] for x in (6, 24, 30, 2000)], "h:mm:ss", epoch), *HEADER)
    assert table.durations("start") / 60 == pytest.approx([6, 24, 30, 2000])
    assert table.times("start").minutes / 60 == pytest.approx([6, 0, 6, 8])


@pytest.mark.parametrize("code", ["General", "yyyy-mm-dd h:mm"])
def test_dates_that_count_from_1904(sheet, code):
    table = sheet(formatted([[43860.3125, 1]], code, datetime.datetime(1904, 1, 1)), *HEADER)
    assert table.times("start").label(0) == "2024-01-31 07:30"


def test_escaped_line_ends_and_a_main_part_of_any_name(sheet):
    old = zipfile.ZipFile(io.BytesIO(workbook(a=[["start_x000D_", "calls"], ["8:00_x000D_", 1]])))
    with zipfile.ZipFile(data := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"/workbook.xml", b"/book2.xml")
            new.writestr(name.replace("/workbook.xml", "/book2.xml"), content)
    assert sheet(data.getvalue(), *HEADER).times("start").label(0) == "08:00"


def test_a_sheet_by_its_name_or_number(tmp_path):
    path = tmp_path / "book.xlsx"
    path.write_bytes(workbook(Plan=[HEADER, ["8:00", 1]], Input=[HEADER, ["8:00", 2]]))
    for name, calls in ("plan", 1), ("Input", 2), (2, 2):
        assert read_sheet(Source(path, name), HEADER).numbers("calls") == [calls]
    with pytest.raises(ValueError, match="did you mean 'Input'"):
        read_sheet(Source(path, "Inptu"), HEADER)
    with pytest.raises(ValueError, match="--sheet 'Plan'"):
        read_sheet(path, HEADER)


def test_a_sheet_of_names_and_totals_is_no_rival_to_the_table(sheet):
    summary = [[name, 7] for name in HEADER]
    assert len(sheet(workbook(a=summary, b=[HEADER, ["8:00", 1], ["9:00", 1]]), *HEADER)) == 2


def test_stored_numbers_are_never_ambiguous(sheet):
    rows = sheet(workbook(a=[HEADER, [7.0, 1.234], [8, "2,5"], [9, True]]), *HEADER).rows
    assert [row.number("calls") for row in rows[:2]] == [1.234, 2.5]
    assert rows[0].text("start") == "7"
    with pytest.raises(ValueError, match="'True' is not a number"):
        rows[2].number("calls")


def test_the_one_visible_sheet_with_the_columns_is_read(sheet):
    sheets = {"notes": [["calls"]], "old": [HEADER, [1, 1]], "new": [["Title"], [], HEADER, [1]]}
    (row,) = sheet(workbook(hidden=["old"], **sheets), *HEADER).rows
    with pytest.raises(ValueError, match="sheet 'new', row 4: calls is empty"):
        row.number("calls")
    with pytest.raises(ValueError, match="sheet 'old' and sheet 'new' both have"):
        sheet(workbook(**sheets), *HEADER)


def with_formula(stored):
    data = workbook(a=[HEADER, [1, 5], [], [2, "=B2*2"]])
    return edited(data, FIRST_SHEET, lambda xml: xml.replace(b"<v />", b"<v>%s</v>" % stored))


def test_a_formula_gives_its_stored_value(sheet):
    assert sheet(with_formula(b"10"), *HEADER).rows[1].number("calls") == 10
    computed = edited(
        with_formula(b"0"), "xl/workbook.xml", lambda xml: xml.replace(b'fullCalcOnLoad="1"', b"")
    )
    assert sheet(computed, *HEADER).rows[1].number("calls") == 0


@pytest.mark.parametrize("stored", [b"", b"0"], ids=["nothing", "a placeholder"])
def test_a_formula_that_was_never_computed_is_refused(sheet, stored):
    row = sheet(with_formula(stored), *HEADER).rows[1]
    assert not row.blank("calls")
    with pytest.raises(ValueError, match=r"row 4: calls '=B2\*2' is a formula with no stored"):
        row.number("calls")


def test_a_wrong_declared_size_loses_no_rows(sheet):
    data = workbook(a=[HEADER, [1, 1], [2, 2]])
    data = edited(data, FIRST_SHEET, lambda xml: xml.replace(b'ref="A1:B3"', b'ref="A1:A1"'))
    assert [row.number("calls") for row in sheet(data, *HEADER).rows] == [1, 2]


def test_a_small_file_that_unpacks_huge_is_refused(sheet):
    data = edited(workbook(a=[HEADER]), FIRST_SHEET, lambda xml: xml + b" " * MAX_BYTES)
    with pytest.raises(TooLargeError, match="unpacks to more than"):
        sheet(data, *HEADER)


def test_a_cut_off_workbook_is_refused(sheet):
    with pytest.raises(ValueError, match=r"table\.csv: not an \.xlsx workbook, or a damaged one"):
        sheet(workbook(a=[HEADER])[:2000], *HEADER)


@pytest.mark.slow
@given(
    member=st.sampled_from([FIRST_SHEET, "xl/workbook.xml", "xl/styles.xml"]),
    at=st.integers(0, 900),
    junk=st.binary(max_size=3),
)
def test_damage_inside_gives_rows_or_a_message(sheet, member, at, junk):
    data = edited(with_formula(b"10"), member, lambda xml: xml[:at] + junk + xml[at + 2 :])
    try:
        assert sheet(data, *HEADER).columns == tuple(HEADER)
    except ValueError as error:
        assert "table.csv" in str(error)
