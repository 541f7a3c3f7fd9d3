"""Choosing among the queues that share one file."""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from servicegym.common.arrays import Ints
from servicegym.common.errors import unknown
from servicegym.common.sheets import Sheet
from servicegym.common.text import fold, quoted

_MAIL_QUEUE = re.compile(r"(?<![a-z])(e-?mails?|fax|faxes)(?![a-z])", re.IGNORECASE)
_MAIL_CHANNEL = re.compile(
    r"mail|fax|letter|ticket|case|task|work ?item|back ?office", re.IGNORECASE
)


def queue_names(sheet: Sheet) -> list[str]:
    """Each row's queue, which may be named on its first row only."""
    queues = sheet.texts("queue")
    return sheet.labels("queue") if len(set(queues)) > 2 else queues


def choose_queues(
    sheet: Sheet, rows: Iterable[int], chosen: Sequence[str], notes: list[str]
) -> tuple[Sheet, Ints]:
    """Those of the `rows` that are in the chosen queues, by default all, and each one's number."""
    if chosen and "queue" not in sheet.columns:
        raise ValueError(
            f"{sheet.place}: --queue needs a column of queues; name it with --column queue=NAME"
        )
    queues, rows = queue_names(sheet), list(rows)
    known = {fold(name): name for name in dict.fromkeys(queues[index] for index in rows)}
    asked = [
        part for each in chosen for part in ([each] if fold(each) in known else each.split(","))
    ]
    for name in asked:
        if fold(name) not in known:
            raise ValueError(f"{sheet.place}: {unknown('queue', name, list(known.values())[:50])}")
    wanted = set(map(fold, asked or known.values()))
    rows = _without_mail(sheet, [i for i in rows if fold(queues[i]) in wanted], bool(asked))
    left = dict.fromkeys(fold(queues[index]) for index in rows)
    numbers = {key: n for n, key in enumerate(dict.fromkeys(map(fold, asked or left)))}
    listed = ", ".join(quoted(known[key]) for key in list(numbers)[:20])
    if asked:
        notes.append(f"Only the calls of {listed} are counted.")
    elif len(numbers) > 1:
        notes.append(
            f"The {len(numbers):,} queues ({listed}) are pooled, as if everyone took every call. "
            "--queue NAME takes one by itself."
        )
    part = sheet if len(rows) == len(sheet) else sheet.keep(rows)
    return part, np.array([numbers[fold(queues[index])] for index in rows])


def _without_mail(sheet: Sheet, rows: list[int], named: bool) -> list[int]:
    """The rows without e-mail and the like, unless that is all of them or of a `named` queue."""
    queues, by_channel = queue_names(sheet), "channel" in sheet.columns
    kinds = sheet.labels("channel") if by_channel else queues
    mail = {x for x in set(kinds) if (_MAIL_CHANNEL if by_channel else _MAIL_QUEUE).search(x)}
    live = {queues[index] for index in rows if kinds[index] not in mail}
    kept = [i for i in rows if kinds[i] not in mail or (named and queues[i] not in live)]
    if not live or len(kept) == len(rows):
        return rows
    first = min(set(rows) - set(kept))
    option = f'--queue "{queues[first]}"'
    if queues[first] in live:
        option = f'--column "queue={sheet.sources["channel"]}" --queue "{kinds[first]}"'
    warnings.warn(
        f"{sheet.place}: {len(rows) - len(kept):,} rows of {quoted(kinds[first])} and the like are "
        f"left out, since they are not answered as calls are; {option} takes them",
        stacklevel=2,
    )
    return kept
