"""`python -m benchmarks.clinic_fit`: how well random clinics are audited and fitted from logs."""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import servicegym as sg
from servicegym.baselines.clinic.builders import IDLING_POLICIES, RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.scoring.families.clinic.metrics import figures_of
from servicegym.scoring.families.clinic.reference import records_of
from tests.clinic_logs import (
    FAULTS,
    busy_clinic,
    fixed_orders,
    flat,
    visits_of,
    visits_with,
    write_log,
)

SEEDS = range(1000, 1060)
DAYS = 60


def audits(path: Path) -> None:
    """Each clinic runs under a rule that never idles, and under a tuned one that may."""
    counts: Counter[str] = Counter()
    worst = 0.0
    for seed in SEEDS:
        env = ClinicEnv(clinic=busy_clinic(seed), red_face_power=2)
        days = list(env.demand.days(seed, DAYS))
        for names in ([x for x in RULES if x not in IDLING_POLICIES], list(IDLING_POLICIES)):
            rule = RULES[names[seed // 2 % len(names)]](env)
            kind = "idles" if rule.parameters.get("thresholds") else "never idles"
            write_log(path, visits_of(rule, days), "dated")
            found = sg.clinic(env.system.model_dump(), day=path, policy="lcw")
            assert found.audit is not None
            own = flat(figures_of(records_of(rule, days), env.system.names, env.system.closes))
            audited = flat(found.recorded)
            difference = np.nanmax([abs(audited[key] - own[key]) for key in own])
            worst = max(worst, difference)
            counts["the run's own figures, to 1e-5"] += bool(difference <= 1e-5)
            counts[kind] += 1
            counts[f"{kind}: idling found"] += found.audit.idling
            counts[f"{kind}: called deliberate"] += found.audit.deliberate
    print(f"Largest difference from a run's own figures: {worst:.1g}")
    print("\n".join(f"{name}: {count}" for name, count in sorted(counts.items())), flush=True)


def fits(path: Path) -> None:
    means, stays, servers, orders = [], [], [], []
    for seed in SEEDS:
        env = ClinicEnv(clinic=busy_clinic(seed))
        write_log(path, visits_of(RULES["lcw"](env), env.demand.days(seed, DAYS)), "dated")
        fit = sg.fit(path)
        for name, true in env.system.stations.items():
            means.append(abs(fit.clinic.stations[name].mean / true.mean - 1))
            servers.append(fit.clinic.stations[name].servers == true.servers)
        orders.append(fixed_orders(fit.clinic) == fixed_orders(env.system))
        recorded, _, fitted = (x.overall["system_time"].value for x in fit.figures.values())
        stays.append(abs(fitted / recorded - 1))
    for name, errors in (("a station's mean", means), ("the mean stay", stays)):
        print(f"Error of {name}: median {np.median(errors):.1%}, worst {max(errors):.1%}")
    print(f"Right servers: {sum(servers)} of {len(servers)} stations")
    print(f"Right precedence: {sum(orders)} of {len(orders)} clinics", flush=True)


def verdicts(path: Path, seeds: range = SEEDS[:20]) -> None:
    """How often the model is trusted where it holds, under any rule, and where it does not."""
    rules = [name for name in RULES if name not in IDLING_POLICIES]
    for fault in (None, *FAULTS):
        counts: Counter[bool | None] = Counter()
        for seed in seeds:
            env = ClinicEnv(clinic=busy_clinic(seed))
            days, rule = list(env.demand.days(seed, 30)), RULES[rules[seed // 2 % len(rules)]](env)
            visits = visits_with(fault, env, days) if fault else visits_of(rule, days)
            counts[sg.fit(write_log(path, visits, "dated")).trusted] += 1
        print(f"Trusted, with {fault or 'no fault'}: {dict(counts)}", flush=True)


def audit_alone(path: Path) -> tuple[float, float]:
    """The CPU seconds and the MiB that an audit adds to a process which has done a small one."""
    sg.clinic(day=path.with_stem("small"), policy="lcw")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.process_time()
    sg.clinic(day=path, policy="lcw")
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return time.process_time() - began, grown / 2 ** (20 if sys.platform == "darwin" else 10)


def growth(path: Path) -> None:
    """The paper's clinic with 56 customers, who make over 500 visits a day."""
    env = ClinicEnv(**{"arrivals.mean": 56, "arrivals.most": 70})
    write_log(path.with_stem("small"), visits_of(RULES["lcw"](env), env.demand.days(0, 2)), "dated")
    for days in (91, 365, 1460):
        visits = visits_of(RULES["lcw"](env), env.demand.days(0, days))
        write_log(path, visits, "dated")
        # A child of this process would start from its peak of memory.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            seconds, memory = pool.apply(audit_alone, (path,))
        print(f"{days} days, {len(visits):,} visits: {seconds:.1f} s, {memory:.0f} MiB", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for measure in (audits, fits, verdicts, growth):
            measure(Path(folder) / "log.csv")


if __name__ == "__main__":
    main()
