"""`python -m benchmarks.call_verdict`: what `fit` says of logs where its model holds, or not."""

import tempfile
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import servicegym as sg
from tests.planning.call_logs import simulate, two_teams, write_log

SEEDS = range(500, 520, 2)
SIZES = 600, 3000, 10_000
SHIFTS = [4] * 6 + [6] * 3 + [9] * 6 + [7] * 4 + [5] * 5
CENTRES: dict[str, Any] = {
    "13 servers": simulate,
    "shifts and a daily peak": partial(simulate, arrival_rate=100, servers=SHIFTS, peak=0.5),
    "nobody hangs up": partial(simulate, patience=None, servers=15),
    "servers who tire": partial(simulate, rates=(1, 1.1, 0.8, 0.95), servers=14),
    "40 s off the log after each call": partial(simulate, wrap=40, servers=16),
    "calls in bursts of 6": partial(simulate, burst=6, servers=16),
    "the newest call is answered first": partial(simulate, newest_first=True, servers=12),
    "two teams, pooled": two_teams,
    "13 servers, said to be 15": simulate,
}


def verdicts(path: Path, name: str, calls: int) -> str:
    said = Counter[bool | None]()
    for seed in SEEDS:
        write_log(path, CENTRES[name](calls, seed=seed))
        said[sg.fit(path, servers=15 if "said" in name else None).trusted] += 1
    return f"{said[True]}, {said[None]}, {said[False]}"


def main() -> None:
    print(f"| True, null, false | {' | '.join(f'{calls:,} calls' for calls in SIZES)} |")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name in CENTRES:
            cells = (verdicts(Path(folder) / "calls.csv", name, calls) for calls in SIZES)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
