import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from servicegym.common.errors import TooLargeError
from servicegym.common.text import fold
from servicegym.common.toml import MAX_BYTES, MAX_NESTING, read_toml

CLEAN = '# Zoë\'s "clinic" [\nopens = "07:00"\n[stations]\n"Röntgen" = { slots = [5, -1] }\n'
VALUES = {"opens": "07:00", "stations": {"Röntgen": {"slots": [5, -1]}}}


@pytest.fixture
def toml(tmp_path):
    def read(content):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_toml(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("ö", "o\u0308"),
        CLEAN.replace(" =", "\xa0=").replace("-1", "\u22121"),
        CLEAN.replace('"07:00"', "\u201c07:00\u201d").replace('"Röntgen"', "\u2018Röntgen\u2019"),
        CLEAN.replace("5, -1", "5,-1"),
        f"```toml\n{CLEAN}```",
        "version = 1\n" + CLEAN,
    ],
)
def test_every_way_of_saving_reads_alike(toml, content):
    assert toml(content) == VALUES


def test_strings_are_left_as_they_are(toml):
    text = "\u201ca\u201d\xa0[0,5, 1,5] # " + "[" * 50
    assert toml(f'a = \'{text}\'\nb = """\n{text}"""\nc = "\\"{text}"') == {
        "a": text,
        "b": text,
        "c": '"' + text,
    }


def test_another_code_page_is_harmless_in_a_comment(toml):
    assert toml("# Рентген\na = 1".encode("cp1251")) == {"a": 1}
    with pytest.raises(ValueError, match=r"line 2: .*save the file as UTF-8"):
        toml('a = 1\nb = "Рентген"'.encode("cp1251"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mean = 3,38", "decimal point"),
        ("lab = { mean = 3,38, cv = 1 }", "decimal point"),
        ("rates = [0,25, 0,35]", "'0,25' could be one number or two"),
        ("opens = 07:00", "clock times in quotes"),
        ("name = lab", "in quotes"),
        ("blood test = 1", "name with spaces"),
        ("share = 33%", "such as 0.25"),
        ("paid = True", "small letters"),
        ("mean =", "value is missing"),
        ("mean: 3", "name = value"),
        (r'demand = "C:\Users\demand.csv"', "path with /"),
        ("first = 2", "only once"),
        ("slots = [1, 2", "Unclosed array"),
    ],
)
def test_mistakes_name_the_line_and_the_cure(toml, line, message):
    with pytest.raises(ValueError, match=rf"mine\.toml, line 2: .*{message}"):
        toml(f"first = 1\n{line}\n")


def test_versions(toml):
    with pytest.raises(ValueError, match=r"version 2 .* upgrade servicegym"):
        toml("version = 2")
    with pytest.raises(ValueError, match="version=True: must be the plain number 1"):
        toml("version = true")


@pytest.mark.parametrize(
    "content",
    ["a = " + "[" * 10**5, "a = " + "{a = " * 10**5, "a." * 10**5 + "a = 1", "#" * (MAX_BYTES + 1)],
    ids=["lists", "tables", "dotted keys", "bytes"],
)
def test_limits(toml, content):
    with pytest.raises(TooLargeError, match=r"mine\.toml"):
        toml(content)


def test_nesting_up_to_the_limit_and_long_lists_are_read(toml):
    assert "a" in toml("a = " + "[" * MAX_NESTING + "]" * MAX_NESTING)
    assert toml(f"a = {[0.5] * 1000}") == {"a": [0.5] * 1000}


PIECES = [*"a1.,=[]{}\"'#\\\n \u201c\u201d\x00", "a = ", '"""', "version", "9" * 5000, "2024-13-01"]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.binary(max_size=30))
def test_any_bytes_give_values_or_a_message_with_the_file(toml, content):
    try:
        assert isinstance(toml(content), dict)
    except ValueError as error:
        assert "mine.toml" in str(error)


def test_fold_joins_spellings_but_not_different_names():
    assert {fold(name) for name in ("X-Ray", " x ray", "x_ray.", "\uff38RAY\u200b")} == {"xray"}
    different = ["1 11", "11 1", "1-11", "111", "-111", "A+", "A-", "A", "é", "e"]
    assert len({fold(name) for name in different}) == len(different)
