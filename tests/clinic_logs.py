"""Logs of visits, written from simulated days."""

import csv
import datetime

import numpy as np

from servicegym.scoring.families.clinic.metrics import cells_of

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
