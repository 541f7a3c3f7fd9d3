"""The columns of a log of visits. Their usual names are in common/sheets/data/clinic.toml."""

from collections.abc import Mapping

from servicegym.common.sheets import TablePath, find_header
from servicegym.common.sheets.columns import words
from servicegym.common.sheets.names import column_in, data_in

REQUIRED = tuple(column_in("clinic", key) for key in ("customer", "station"))
OPTIONAL = tuple(
    column_in("clinic", key)
    for key in (
        *("arrival", "start", "end", "minutes", "wait", "timestamp", "lifecycle"),
        *("day", "date", "session", "server"),
    )
)
EVENT = column_in("clinic", "event")
ROLES: dict[str, str] = {
    word: role for role, own in data_in("clinic")["roles"].items() for word in own.split()
}
"""Whether each word for an event marks a "start", an "end" or an "arrival"."""


def is_visit_log(path: TablePath, columns: Mapping[str, str] | None = None) -> bool:
    """Whether a table has a station, a patient or a session of consultations in each row."""
    header = find_header(path, (*REQUIRED, *OPTIONAL), columns)
    patients = {"patient", "mrn", "pat", "pt", "case"}
    return (
        "station" in header
        or ("customer" in header and not patients.isdisjoint(words(header["customer"])))
        or ({"session", "start", "minutes"} <= header.positions.keys() and "arrival" not in header)
    )


def is_departure(header: str) -> bool:
    """Whether a column is named for leaving, which may be leaving the whole clinic."""
    names = data_in("clinic")["words"]["departures"].split(",")
    return any({*words(name)} <= {*words(header)} for name in names)
