"""`python -m benchmarks [MODULE ...]`: each row beside its peer, as a ratio with its spread."""

import importlib
import os
import sys

MODULES = (
    "envs",
    "solvers",
    "limits",
    "evaluation",
    "training",
    "large_systems",
    "staffing",
    "clinic",
    "factory",
    "networks",
    "centre",
)


def main(modules: list[str]) -> None:
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    from benchmarks.harness import measure

    print("| Work | Peer | Ours | Peer's | Ratio | Least to most | Target | Met |")
    print("|---|---|--:|--:|--:|--:|--:|---|")
    for module in modules or MODULES:
        for row in importlib.import_module(f"benchmarks.{module}").ROWS:
            try:
                found = measure(row)
            except ImportError as error:
                print(f"Skipped {row.work}: {error}", file=sys.stderr)
                continue
            cells = (
                row.work,
                row.peer,
                _duration(found.ours),
                _duration(found.theirs),
                _times(found.ratio),
                f"{_times(min(found.ratios))} to {_times(max(found.ratios))}",
                _times(row.target),
                "yes" if found.ratio >= row.target else "no",
            )
            print(f"| {' | '.join(cells)} |", flush=True)


def _times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,g}×"


def _duration(seconds: float) -> str:
    units = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
    size, unit = next((each for each in units if seconds >= each[0]), (1e-9, "ns"))
    return f"{float(f'{seconds / size:.3g}'):,g} {unit}"


if __name__ == "__main__":
    main(sys.argv[1:])
