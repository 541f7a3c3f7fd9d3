"""Running a sweep's jobs, but none that is finished and none whose row is known already."""

from collections.abc import Iterator, Sequence
from contextlib import closing

from servicegym.benchmarking.jobs import Job, Outcome, ResultRow
from servicegym.benchmarking.workers import Runner


def unfinished(jobs: Sequence[Job], rows: Sequence[ResultRow]) -> list[Job]:
    """The jobs that have no row, or failed. A finished row must come from the same inputs."""
    done = {row.key: row for row in rows if not row.failed}
    inputs = {row.series: row.inputs for row in done.values()}
    for job in jobs:
        if inputs.get(job.series, job.inputs) != job.inputs:
            raise ValueError(
                f"this folder has results for {job.policy} in {job.case.title} from other steps, "
                "episodes or contents of a file; choose another folder, or pass --overwrite"
            )
    return [job for job in jobs if job.key not in done]


def outcomes(
    jobs: Sequence[Job], earlier: Sequence[ResultRow], runner: Runner
) -> Iterator[Outcome]:
    """Each job's outcome. An exact score is computed for one seed, and copied to the others.

    So the first round has one seed of each policy that needs no training, and the second has the
    trainings and whatever must be simulated again.
    """
    exact = {row.series: row for row in earlier if row.holds_for_any_seed}
    first: dict[tuple[str, str], Job] = {}
    for job in jobs:
        if job.kind != "trained" and job.series not in exact:
            first.setdefault(job.series, job)
    with closing(runner(list(first.values()))) as results:
        for outcome in results:
            if outcome.row.holds_for_any_seed:
                exact[outcome.row.series] = outcome.row
            yield outcome
    second = []
    for job in jobs:
        if first.get(job.series) is job:
            continue
        if job.series in exact:
            yield Outcome(exact[job.series].model_copy(update={"seed": job.seed}))
        else:
            second.append(job)
    yield from runner(sorted(second, key=lambda job: job.seed))
