"""From a user's file to text, whatever program saved it."""

import codecs
import re
from pathlib import Path

from servicegym.common.errors import TooLargeError

UNREADABLE = "\ufffd"
"""Stands for bytes in an unknown encoding. They do no harm in a comment or an unused column."""

UNREADABLE_ADVICE = "has letters that are not UTF-8, UTF-16 or Windows-1252; save the file as UTF-8"

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Office document",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Office document",
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "a gzip archive",
    b"{\\rtf": "a rich-text document",
}
_XES = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s*+<[?!][^>]{0,500}+>){0,30}+\s*+<log[\s>]")
# Decoding with "surrogateescape" turns each byte that is not UTF-8 into U+DC00 plus that byte.
_AS_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_STRAY = re.compile(r"[\udc80-\udcff]")
_NOT_WESTERN = re.compile(r"[^\x00-\xff\u2010-\u20ac]+")
# Western words have an accent here and there; other scripts have long runs of such bytes,
# or bytes that Windows-1252 has next to no use for.
_OTHER_SCRIPT = re.compile(
    rb"[\xc0-\xff]{3}|[\x80-\x9f\xa1-\xff]{4}|[\x81\x83\x88\x8d\x8f\x90\x9d]"
)
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)


def read_bytes(path: str | Path, limit: int, advice: str) -> bytes:
    """The file's content. One of more than `limit` bytes is refused, with `advice`."""
    with Path(path).open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise TooLargeError(f"{path}: larger than the limit of {limit // 10**6} MB; {advice}")
    return data


def decode(path: str | Path, data: bytes, expected: str) -> str:
    """`data` as text in which every line ends in "\\n". `expected` names the format wanted."""
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"{path}: this is {kind}; save it as {expected}")
    if _XES.match(data):
        raise ValueError(
            f"{path}: this is an XES event log; export it as a CSV table, as ProM and Disco can, "
            "or with pm4py.read_xes(FILE).to_csv('log.csv')"
        )
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _narrow(data)
    except UnicodeDecodeError:
        raise ValueError(f"{path}: damaged {encoding} text; save it again as {expected}") from None
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return _CODE_FENCE.sub("", text) if "```" in text else text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin letter.
    for halves, encoding in ((data[1:400:2], "utf-16-le"), (data[0:400:2], "utf-16-be")):
        if 2 * halves.count(0) > len(halves):
            return encoding
    return None


def _narrow(data: bytes) -> str:
    """UTF-8, Windows-1252, or the mixture that two editors leave."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    # Some pairs of bytes in another script happen to be UTF-8, so they count towards its runs.
    runs = " ".join(run for run in _NOT_WESTERN.findall(text) if _STRAY.search(run))
    if _OTHER_SCRIPT.search(runs.encode(errors="surrogateescape")):
        return re.sub(r"[^\x00-\x7f]", UNREADABLE, text)
    return text.translate(_AS_WINDOWS_1252)
