"""Section 5 of Baron, Berman, Krass and Wang: scheduling rules with and without idling."""

from collections.abc import Mapping

import numpy as np

from servicegym.baselines.clinic.builders import RULES
from servicegym.baselines.clinic.dispatch import SCORINGS
from servicegym.baselines.clinic.rule import DispatchRule
from servicegym.common import plotting
from servicegym.envs.clinic import ClinicEnv
from servicegym.exact.clinic.bound import least_cost, service_cost
from servicegym.planning.clinic.pictures import draw_trade_off
from servicegym.scoring.families.clinic.metrics import LONG_WAITS, DayRecord, Figures, figures_of
from servicegym.scoring.families.clinic.reference import records_of
from servicegym.studies.study import Findings, Study
from servicegym.systems.clinic.events import cost_so_far

PAPER = (
    'Baron, Berman, Krass and Wang, "Strategic Idling and Dynamic Scheduling in an Open-shop '
    'Service Network"'
)
DAYS = 2_050
PAPER_DAYS = 41
BOUND_DAYS = 200

# Table 3: mean and standard deviation of system time in minutes, the share tardy, and the waits
# of at least 15, 18, 20, 22 and 25 minutes in 41 days.
WITHOUT_IDLING = {
    "ls": (204.35, 47.73, 0.213, 873, 743, 665, 607, 520),
    "lmop": (204.47, 52.02, 0.204, 807, 683, 612, 543, 457),
    "law": (203.88, 49.92, 0.213, 958, 822, 730, 661, 541),
    "lcw": (204.32, 50.12, 0.212, 972, 816, 729, 653, 554),
    "serp": (203.28, 50.95, 0.206, 929, 784, 687, 606, 507),
    "lerp": (205.37, 50.97, 0.209, 926, 791, 705, 633, 528),
}
WITH_IDLING = {
    "ls": (215.05, 51.48, 0.282, 841, 622, 518, 444, 360),
    "lmop": (215.92, 53.67, 0.289, 707, 539, 476, 427, 355),
    "law": (214.53, 51.77, 0.280, 828, 647, 551, 477, 393),
    "lcw": (217.28, 52.90, 0.307, 845, 640, 551, 478, 380),
    "serp": (214.42, 52.58, 0.282, 792, 618, 525, 464, 380),
    "lerp": (218.97, 53.27, 0.317, 878, 692, 609, 541, 445),
}

# Table 2: red faces in 41 days under the clinic's own schedulers. Other stations had the rest.
RED_FACES = {
    "fitness": 45,
    "physical": 59,
    "review": 173,
    "treadmill": 20,
    "ultrasound": 10,
    "nutrition": 18,
    "audiovisual": 55,
    "xray": 6,
    "lab": 2,
}
ALL_RED_FACES = 456

ASSUMED = (
    "The clinic's records are not public. From the paper: the nine routine stations' mean times "
    "and numbers of servers, the daily head count, the booking pattern and the two limits. "
    "Assumed: gamma service times with cv 0.5, the servers' opening times, lateness and the three "
    "optional stations. They were set so that rules without idling give about the published "
    "system time and red faces, so that agreement is no evidence for the model."
)


def _records(env: ClinicEnv, rule: DispatchRule) -> list[DayRecord]:
    return records_of(rule, env.demand.days(0, DAYS))


def _beside(ours: Mapping[str, float], published: tuple[float, ...]) -> dict[str, float]:
    row: dict[str, float] = {}
    for (name, value), theirs in zip(ours.items(), published, strict=True):
        row |= {name: round(value, 3 if value < 1 else 1), f"published_{name}": theirs}
    return row


def _change(before: Figures, after: Figures, name: str) -> float:
    return round(after.overall[name].value / before.overall[name].value - 1, 3)


def rules() -> Findings:
    env = ClinicEnv()
    results: dict[str, Figures] = {}
    times, waits, changes = [], [], []
    for idles, table in enumerate((WITHOUT_IDLING, WITH_IDLING)):
        for scoring in SCORINGS:
            name, published = f"{scoring} with idling" if idles else scoring, table[scoring]
            rule = RULES["workload_idling"](env, rule=scoring) if idles else RULES[scoring](env)
            figures = results[name] = figures_of(_records(env, rule), env.system.names)
            value = {key: estimate.value for key, estimate in figures.overall.items()}
            stays = {key: value[key] for key in ("system_time", "system_time_sd", "tardy")}
            counts = {f"over_{m}": round(value[f"waits_over_{m}"] * PAPER_DAYS) for m in LONG_WAITS}
            tail = {key: round(value[key], 1) for key in ("wait_p99", "longest_wait")}
            times.append({"policy": name, **_beside(stays, published[:3]), **tail})
            waits.append({"policy": name, **_beside(counts, published[3:])})
            if idles:
                before, limits = WITHOUT_IDLING[scoring], rule.parameters["thresholds"]
                changes.append(
                    {
                        "rule": scoring,
                        "red_faces": _change(results[scoring], figures, "red_faces"),
                        "published_red_faces": round(published[5] / before[5] - 1, 3),
                        "system_time": _change(results[scoring], figures, "system_time"),
                        "published_system_time": round(published[0] / before[0] - 1, 3),
                        "max_hold": rule.max_hold,
                        "thresholds": ", ".join(f"{key} {x:g}" for key, x in limits.items()),
                    }
                )
    return Findings(
        {"system_times": times, "long_waits": waits, "change_with_idling": changes},
        {"trade_off": draw_trade_off(results, f"{DAYS:,} days, with 95% intervals")},
        [
            ASSUMED,
            f"Every policy meets the same {DAYS:,} days. Waits are scaled to the paper's "
            f"{PAPER_DAYS} days; it counts waits of at least so many minutes, and we count longer.",
            "Idling is the overtake-free maximum workload rule. The paper gives no thresholds, so "
            "ours are tuned for reward, on other days. We also end a stop at max_hold minutes, "
            "since a long stop is itself a red face.",
            "A stop that ends after 15 minutes but before 20 avoids a red face, yet is a long "
            "wait. So where max_hold is 18, idling multiplies the waits over 15 minutes, which in "
            "the paper it reduces.",
        ],
    )


def stations() -> Findings:
    env = ClinicEnv()
    figures = figures_of(_records(env, RULES["lcw"](env)), env.system.names)
    ours = {name: PAPER_DAYS * each["red_faces"].value for name, each in figures.stations.items()}
    total = sum(ours.values())
    ours["optional"] = sum(count for name, count in ours.items() if name not in RED_FACES)
    published = RED_FACES | {"optional": ALL_RED_FACES - sum(RED_FACES.values())}
    rows = [
        {
            "station": name,
            "red_faces": round(ours[name]),
            "published_red_faces": published[name],
            "share": ours[name] / total,
            "published_share": published[name] / ALL_RED_FACES,
        }
        for name in sorted(published, key=lambda name: -ours[name])
    ]
    notes = [
        ASSUMED,
        f"Ours are under lcw, over {DAYS:,} days and scaled to the paper's {PAPER_DAYS}. The "
        "paper's are under the clinic's own schedulers, whose decisions are not public.",
        "Most of ours arise at fitness and review, which open last, and whose servers are assumed "
        "to start one by one. So every result for this clinic rests on that assumption.",
    ]
    return Findings({"red_faces": rows}, {}, notes)


def histogram() -> Findings:
    env = ClinicEnv()
    figure, axes = plotting.new_figure()
    edges = np.arange(41)
    rows, shares = [], {}
    for name in ("lcw", "workload_idling"):
        rule = RULES[name](env)
        waits = np.concatenate([record.waits for record in _records(env, rule)]).round(6)
        shares[name] = np.histogram(waits, np.append(edges, np.inf))[0][:-1] / len(waits)
        axes.stairs(100 * shares[name], edges, label=name, linewidth=1.8)
        figures = {"mean": waits.mean(), "sd": waits.std(), "share_over_20": np.mean(waits > 20)}
        rows.append({"policy": name, **{key: round(x, 4) for key, x in figures.items()}})
    axes.axvline(env.system.red_face_minutes, color=plotting.RED, linestyle=":", label="red face")
    axes.set(yscale="log", xlabel="Minutes of waiting before a station", ylabel="% of visits")
    axes.legend(frameon=False)
    bins = [{"from_minute": m, **{name: shares[name][m] for name in shares}} for m in edges[:-1]]
    return Findings(
        {"waits": rows},
        {"histogram": figure},
        [
            ASSUMED,
            "Idling moves waits from the tail to a peak at max_hold, much as the paper's Figure 5 "
            "shows a peak at the schedulers' 15-minute warning.",
            "That figure is of the schedulers' own order of visits, which is not public, so the "
            "numbers are not comparable: mean 5 and sd 7 minutes as recorded, and 3.5 and 7.5 with "
            "their idling taken out.",
        ],
        {"bins": bins},
    )


def bound() -> Findings:
    rows = []
    in_minutes = {"time_weight": 60, "tardy_weight": 0, "red_face_weight": 0}
    for measure, weights in (("cost (minus reward)", {}), ("system time", in_minutes)):
        env = ClinicEnv(None, None, **weights)
        floors = RULES["lcw"](env).play(env.demand.days(0, BOUND_DAYS))
        service, alone, priced, lcw = np.mean(
            [
                (service_cost(f), least_cost(f, rounds=0), least_cost(f), cost_so_far(f))
                for f in floors
            ],
            axis=0,
        )
        rows.append(
            {
                "measure": measure,
                "service_alone": round(service, 3),
                "with_opening_times": round(alone, 3),
                "with_capacity_too": round(priced, 3),
                "lcw": round(lcw, 3),
                "share_of_gap_closed": round((priced - service) / (lcw - service), 3),
            }
        )
    notes = [
        f"Means over {BOUND_DAYS} days. The last column is how much of the distance from service "
        "time alone to lcw the bound covers. It is no part of the paper.",
        "The bound counts a red face only where no spreading of a customer's waits could avoid "
        "one, so it is much tighter on time than on cost.",
    ]
    return Findings({"bounds": rows}, {}, notes)


STUDIES = [
    Study(
        "clinic-rules",
        PAPER,
        "Table 3: six scoring rules, with and without idling",
        rules,
        ("system_times.csv", "long_waits.csv", "change_with_idling.csv", "trade_off.png"),
    ),
    Study(
        "clinic-stations",
        PAPER,
        "Table 2: the stations at which red faces arise",
        stations,
        ("red_faces.csv",),
    ),
    Study(
        "clinic-waits",
        PAPER,
        "Figure 5: the histogram of waits",
        histogram,
        ("waits.csv", "bins.csv", "histogram.png"),
    ),
    Study(
        "clinic-bound",
        PAPER,
        "How much tighter the hindsight bound is than service time",
        bound,
        ("bounds.csv",),
    ),
]
