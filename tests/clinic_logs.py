"""Logs of visits, written from simulated days."""

import csv
import datetime

import numpy as np

from servicegym.baselines.clinic.builders import RULES
from servicegym.envs.clinic import ClinicEnv
from servicegym.scoring.families.clinic.metrics import cells_of
from servicegym.systems.clinic.floor import Day

MONDAY = datetime.datetime(2026, 4, 6)


def busy_clinic(seed):
    """A random clinic whose stations all have queues. Odd seeds have breaks and early leavers."""
    chance = np.random.default_rng(seed)
    names, heads = "abcdef"[: chance.integers(2, 7)], int(chance.choice([15, 30, 60]))
    stations = {}
    for j, name in enumerate(names):
        servers, share = int(chance.integers(1, 5)), float(chance.choice([1, 1, 0.5]))
        stations[name] = {
            "mean": round(chance.uniform(0.6, 1.1) * servers * 240 / heads / share, 1),
            "cv": float(chance.choice([0.3, 0.5, 1])),
            "opens": sorted(chance.choice([0, 0, 0, 30, 60], servers).tolist()),
            "after": [earlier for earlier in names[:j] if chance.random() < 0.35],
            "share": share,
        }
        if seed % 2:
            stations[name]["breaks"] = [
                [[150, 180]] * (chance.random() < 0.5) for _ in range(servers)
            ]
            if servers > 1 and chance.random() < 0.5:
                stations[name]["closes"] = [210] + [2000] * (servers - 1)
    length = int(chance.choice([15, 30]))
    arrivals = {"mean": heads, "sd": heads / 8, "least": heads // 2, "most": heads * 3 // 2}
    arrivals |= {"slot_minutes": length, "slots": [1] * (240 // length)}
    arrivals["lateness_sd"] = float(chance.choice([0, 5, 10]))
    return {"opens_at": "07:00", "arrivals": arrivals, "stations": stations}


def visits_of(rule, days):
    """(day, customer, arrival, station, start, end) of every visit, in minutes from opening."""
    rows = []
    for number, floor in enumerate(rule.play(days)):
        visits = floor.visits[: floor.day["customers"][0]]
        for i, column in np.argwhere(~np.isnan(visits["minutes"])).tolist():
            start, minutes = (float(visits[key][i, column]) for key in ("start", "minutes"))
            name = rule.clinic.names[column % len(rule.clinic.names)]
            arrival = float(floor.customers["arrival"][i])
            rows.append((number, i, arrival, name, start, start + minutes))
    return rows


FAULTS = ("hidden work", "absences", "slow days", "seen and left")


def visits_with(fault, env, days):
    """The visits of those days under lcw, at a clinic that breaks the model in one way."""
    rule = RULES["lcw"](env)
    if fault == "slow days":  # every visit of a day is 40% longer, or 40% shorter
        days = [Day(x.arrivals, x.minutes * (0.6, 1.4)[n % 2]) for n, x in enumerate(days)]
    visits = visits_of(rule, days)
    if fault == "hidden work":  # the last quarter of each visit is off the log
        return [(*row, start, start + 0.75 * (end - start)) for *row, start, end in visits]
    if fault == "seen and left":  # one station is logged, until an hour after each visit
        return [(*row, end + 60) for *row, end in visits if row[3] == "a"]
    if fault == "absences":  # on every third day, half of each station's servers stay away
        fewer = {f"{x}.servers": (len(y.opens) + 1) // 2 for x, y in env.system.stations.items()}
        short = visits_of(RULES["lcw"](ClinicEnv(clinic=env.system.model_dump(), **fewer)), days)
        return [row for row in visits if row[0] % 3] + [row for row in short if not row[0] % 3]
    return visits


def write_log(path, visits, form="minutes", opening=420):
    """`form` is "minutes", "dated" (a row a visit) or "events"."""

    def stamp(day, minutes):
        return (MONDAY + datetime.timedelta(days=day, minutes=opening + minutes)).isoformat()

    if form == "minutes":
        rows = [("day", "customer", "arrival", "station", "start", "end"), *visits]
    elif form == "dated":
        rows = [("Patient ID", "Check-in Time", "Activity", "Start Time", "End Time")] + [
            (i, stamp(day, arrival), name, stamp(day, start), stamp(day, end))
            for day, i, arrival, name, start, end in visits
        ]
    else:
        events = {(stamp(day, arrival), i, "desk", "arrive") for day, i, arrival, *_ in visits}
        for day, i, _, name, start, end in visits:
            events |= {
                (stamp(day, start), i, name, "start"),
                (stamp(day, end), i, name, "complete"),
            }
        header = ("time:timestamp", "case:concept:name", "concept:name", "lifecycle:transition")
        rows = [header, *sorted(events)]
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def flat(figures):
    """Every figure, overall and by station, in one dict."""
    cells = cells_of(figures)
    stations = cells.pop("stations")
    return cells | {(name, key): x for name, own in stations.items() for key, x in own.items()}


def fixed_orders(described):
    """Every pair of stations whose order is fixed for a customer who needs both."""
    before = {name: set(station.after) for name, station in described.stations.items()}
    for _ in before:
        for own in before.values():
            own.update(*[before[x] for x in own if described.stations[x].share == 1])
    return before
