import csv
import io
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

PIECES = [*'0123456789,.;:"\t\n\r -+/eT\x00é²', "AM", "Mon ", "2024", "Jan", "1,234", "Total"]
JUNK = st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | st.text(max_size=20)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    header=st.sampled_from([b"", b"x\n", b"x,y\n", b"x;y\n", b"\xff\xfe"]),
    body=JUNK.map(str.encode) | st.binary(max_size=40),
)
def test_any_bytes_give_a_value_or_a_message_with_the_place(sheet, header, body):
    try:
        table = sheet(header + body, "x")
    except ValueError as error:
        assert "table.csv" in str(error)
        return
    for read in (table.numbers, table.durations, lambda name: table.times(name).minutes):
        try:
            assert not any(map(math.isinf, read("x")))
        except ValueError as error:
            assert "table.csv, row " in str(error)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    thousandths=st.lists(st.integers(0, 5000) | st.integers(0, 10**10), min_size=1, max_size=5),
    decimals=st.integers(0, 4),
    trim_zeros=st.booleans(),
    grouped=st.booleans(),
    style=st.sampled_from([",.,", ";.,", "\t.,", ";,.", "\t,.", ";, "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_numbers_are_read_rightly_or_refused_as_ambiguous(
    sheet, thousandths, decimals, trim_zeros, grouped, style, encoding
):
    separator, mark, between = style
    numbers = [round(each / 1000, decimals) for each in thousandths]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(["café", "x"])
    for number in numbers:
        cell = format(number, f"{',' * grouped}.{decimals}f")
        cell = cell.rstrip("0").rstrip(".") if trim_zeros and decimals else cell
        writer.writerow(["a", cell.translate(str.maketrans(".,", mark + between))])
    rows = sheet(text.getvalue().encode(encoding), "café", "x").rows
    try:
        assert [row.number("x") for row in rows] == numbers
    except ValueError as error:
        assert "could be" in str(error)
        assert decimals in (0, 3) or trim_zeros
