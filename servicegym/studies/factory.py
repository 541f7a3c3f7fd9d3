"""Exhibits 7 to 12 of Berman, Larson and Pinker, on two assumed demand profiles."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from servicegym.common import plotting
from servicegym.exact.factory.model import cyclic_model, solve
from servicegym.planning.factory.picture import hours, label_hours
from servicegym.planning.factory.schedule import schedule
from servicegym.studies.study import Findings, Study
from servicegym.systems.factory.description import Factory, load_factory
from servicegym.systems.factory.feasibility import feasibility_test, free_flow
from servicegym.systems.factory.plant import make_plant

PAPER = 'Berman, Larson and Pinker, "Scheduling Workforce and Workflow in a Service Factory"'
RULES = ("r0", "r1", "r2", "r3")
EXHIBITS = {
    ("peaked", "four"): 7,
    ("peaked", "six"): 9,
    ("flatter", "four"): 10,
    ("flatter", "six"): 11,
}
HIGHEST = {"peaked": 0.99873, "flatter": 0.99918}
LEAST_INVENTORY = {"peaked": 11.95, "flatter": 7.71}

# The paper's costs of r0b to r3b at each service level. Exhibit 7 survives only as the costs that
# the text quotes.
_UNKNOWN = (None,) * 4
_WITH_BACKLOGS: dict[int, dict[float, tuple[int | None, ...]]] = {
    7: {
        **dict.fromkeys((0.5, 0.8, 0.9, 0.95, 0.99, 0.995), _UNKNOWN),
        0.99873: (30208, 28192, 24945, 23819),
    },
    9: {
        0.5: _UNKNOWN,
        **dict.fromkeys((0.8, 0.9), (19804, 19151, 19058, 18989)),
        0.95: _UNKNOWN,
        0.99: (20502, 20019, 19561, 19455),
        0.995: (20877, 20300, 19745, 19555),
        0.99873: (21322, 20790, 20090, 19768),
    },
    10: {
        **dict.fromkeys((0.5, 0.8, 0.9), (21618, 21465, 20952, 20914)),
        0.95: (21618, 21466, 20952, 20917),
        0.99: (22186, 22048, 21359, 21305),
        0.995: (22663, 22535, 21475, 21425),
        0.99872: (23746, 23365, 22034, 21806),
        0.99918: (25924, 24782, 22381, 22093),
    },
    11: {
        0.5: (21129, 21021, 20797, 20759),
        0.8: _UNKNOWN,
        0.9: (21129, 21021, 20797, 20759),
        0.95: (21129, 21021, 20797, 20770),
        0.99: (21557, 21498, 21065, 21038),
        0.995: (22028, 21975, 21179, 21140),
        0.99918: (24222, 23930, 21866, 21715),
    },
}
# The costs of r0 to r3. The first for Exhibit 11 is misprinted, with a digit missing.
_WITHOUT_BACKLOGS: dict[int, tuple[int | None, ...]] = {
    7: (49947, 46731, 39650, 36850),
    9: (40100, 39751, 33815, 32291),
    10: (50119, 46344, 39342, 36418),
    11: (None, 32771, 28951, 28291),
}


class FactoryCase(NamedTuple):
    profile: str
    starts: str
    rule: str
    backlogs: bool
    level: float

    @property
    def policy(self) -> str:
        return f"{self.rule}b" if self.backlogs else self.rule


def _same_but(a: FactoryCase, b: FactoryCase, *fields: str) -> bool:
    return all(
        getattr(a, name) == getattr(b, name) for name in FactoryCase._fields if name not in fields
    )


# Each claim of the paper, as a test of whether it says that case a costs no more than case b.
CLAIMS: dict[str, Callable[[FactoryCase, FactoryCase], bool]] = {
    "backlogging costs less": lambda a, b: _same_but(a, b, "backlogs") and a.backlogs > b.backlogs,
    "r3b <= r2b <= r1b <= r0b": lambda a, b: (
        _same_but(a, b, "rule") and a.backlogs and a.rule > b.rule
    ),
    "r3 <= r2 <= r1 <= r0": lambda a, b: (
        _same_but(a, b, "rule") and not a.backlogs and a.rule > b.rule
    ),
    "a lower service level costs no more": lambda a, b: (
        _same_but(a, b, "level") and a.level < b.level
    ),
    "six starts cost less than four": lambda a, b: (
        _same_but(a, b, "starts") and (a.starts, b.starts) == ("six", "four")
    ),
    "with backlogging, flatter demand costs less": lambda a, b: (
        _same_but(a, b, "profile", "level")
        and round(a.level, 4) == round(b.level, 4)  # Exhibit 10 has 0.99872 for 0.99873
        and a.backlogs
        and (a.profile, b.profile) == ("flatter", "peaked")
    ),
    "without backlogging, flatter demand costs more": lambda a, b: (
        _same_but(a, b, "profile", "level")
        and not a.backlogs
        and (a.profile, b.profile) == ("peaked", "flatter")
    ),
}


def _published() -> dict[FactoryCase, int | None]:
    costs = {}
    for (profile, starts), exhibit in EXHIBITS.items():
        for level, row in _WITH_BACKLOGS[exhibit].items():
            for rule, cost in zip(RULES, row, strict=True):
                costs[FactoryCase(profile, starts, rule, True, level)] = cost
        for rule, cost in zip(RULES, _WITHOUT_BACKLOGS[exhibit], strict=True):
            costs[FactoryCase(profile, starts, rule, False, HIGHEST[profile])] = cost
    return costs


def _cost(factory: Factory, case: FactoryCase) -> float:
    plant = make_plant(factory, profile=case.profile, starts=case.starts, policy=case.policy)
    return solve(cyclic_model(plant, case.level).program()).value


def _floor(factory: Factory) -> float:
    """The cost of a day's work if every unit were done on the tour that is cheapest for it."""
    plant = make_plant(factory)
    tours, load = plant.tours, free_flow(plant, shifts=False).sum(axis=0)
    cheapest = np.full(len(load), np.inf)
    single = ~tours.switching  # a switcher's halves are no cheaper, as they are equally long
    per_unit = tours.cost.min(axis=0) / tours.output.sum(axis=1)
    np.minimum.at(cheapest, tours.station[single, 0], per_unit[single])
    return float(load @ cheapest)


def _holds(
    claim: Callable[[FactoryCase, FactoryCase], bool], costs: Mapping[FactoryCase, float | None]
) -> str:
    known = [(case, cost) for case, cost in costs.items() if cost is not None]
    verdicts = [
        low <= high * (1 + 1e-9)
        for (a, low), (b, high) in itertools.permutations(known, 2)
        if claim(a, b)
    ]
    return f"{sum(verdicts)} of {len(verdicts)}"


def _side_by_side(
    cases: list[FactoryCase],
    ours: Mapping[FactoryCase, float],
    published: Mapping[FactoryCase, int | None],
) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for case in cases:
        row |= {case.policy: round(ours[case]), f"published_{case.policy}": published[case]}
    return row


def _draw_costs(
    ours: Mapping[FactoryCase, float], published: Mapping[FactoryCase, int | None]
) -> Figure:
    figure, panels = plotting.new_figure(2, 2, size=(10, 7), sharey=True)
    for axes, ((profile, starts), exhibit) in zip(panels.flat, EXHIBITS.items(), strict=True):
        levels = list(_WITH_BACKLOGS[exhibit])
        ticks = [f"{level:g}" for level in levels]
        for rule, colour in zip(RULES, plotting.COLOURS, strict=False):
            cases = [FactoryCase(profile, starts, rule, True, level) for level in levels]
            axes.plot(ticks, [ours[case] for case in cases], color=colour, label=f"{rule}b")
            axes.plot(ticks, [published[case] or np.nan for case in cases], "x", color=colour)
        axes.set_title(f"Exhibit {exhibit}: {profile} demand, {starts} starts")
        axes.set(xlabel="Service level", ylabel="Dollars a day")
        axes.tick_params(axis="x", labelsize=8)
    panels[0, 1].plot([], [], "x", color="black", label="published")
    panels[0, 1].legend(frameon=False)
    return figure


def _inventory(factory: Factory, profile: str, exhibit: int) -> tuple[Figure, list[dict[str, Any]]]:
    plant = make_plant(factory, profile=profile, starts="four")
    lines = {}
    for level in (0.5, 0.99, HIGHEST[profile]):
        found = schedule(factory, profile=profile, starts="four", level=level)
        lines[f"level {level:g}"] = found.work.sum(axis=1)
    lines["no backlogging"] = free_flow(plant, shifts=True).sum(axis=1)
    lines["arrivals"] = plant.demand.sum(axis=1)
    figure, axes = plotting.new_figure()
    for (name, units), colour in zip(lines.items(), (*plotting.COLOURS[:4], "black"), strict=True):
        axes.plot(hours(plant)[:-1], units, label=name, color=colour)
    axes.set_title(f"Exhibit {exhibit}: inventory under r3b, {profile} demand, four starts")
    axes.set(ylabel="Units of work in the factory", ylim=(0, None))
    figure.legend(frameon=False, loc="outside right center")
    label_hours(axes, plant)
    rows = [
        {"period": t + 1, **{name: units[t] for name, units in lines.items()}}
        for t in range(plant.periods)
    ]
    return figure, rows


def exhibits() -> Findings:
    factory, published = load_factory(), _published()
    ours = {case: _cost(factory, case) for case in published}
    tables: dict[str, list[dict[str, Any]]] = {"feasibility": []}
    for profile, highest in HIGHEST.items():
        reach = feasibility_test(make_plant(factory, profile=profile))
        tables["feasibility"].append(
            {
                "profile": profile,
                "min_inventory": reach.min_inventory,
                "published_min_inventory": LEAST_INVENTORY[profile],
                "max_level": reach.max_level,
                "published_max_level": highest,
            }
        )
    without = []
    for (profile, starts), exhibit in EXHIBITS.items():
        tables[f"exhibit_{exhibit}"] = []
        for level in _WITH_BACKLOGS[exhibit]:
            cases = [FactoryCase(profile, starts, rule, True, level) for rule in RULES]
            row = {"level": level, **_side_by_side(cases, ours, published)}
            tables[f"exhibit_{exhibit}"].append(row)
        cases = [FactoryCase(profile, starts, rule, False, HIGHEST[profile]) for rule in RULES]
        without.append(
            {"profile": profile, "starts": starts, **_side_by_side(cases, ours, published)}
        )
    tables["no_backlogging"] = without
    tables["orderings"] = [
        {"claim": name, "holds": _holds(claim, ours), "published_holds": _holds(claim, published)}
        for name, claim in CLAIMS.items()
    ]
    figures, series = {"costs": _draw_costs(ours, published)}, {}
    for profile, exhibit in (("peaked", 8), ("flatter", 12)):
        name = f"exhibit_{exhibit}"
        figures[name], series[name] = _inventory(factory, profile, exhibit)
    floor = _floor(factory)
    below = sum(cost is not None and cost < floor for cost in published.values())
    notes = [
        "The paper's demand profiles are lost, so its dollar figures cannot be matched. Ours are "
        "assumed. They were fitted to its daily total, its peak and its least end-of-day "
        "inventory, so the feasibility table confirms only that fit.",
        f"Demand is not the whole difference: at the stated wages and rates no profile of 9,400 "
        f"units costs less than ${floor:,.0f}, and {below} published costs are below that.",
        "The orderings table counts the pairs of cases in which each of the paper's claims holds, "
        "in our costs and in its own. Neither of r1 and r2 includes the other, so their order is "
        "not guaranteed. Without backlogging, more tours mean more periods in which all work must "
        "be cleared, which can raise the cost.",
        "Many flows share the least cost. Exhibits 8 and 12 show the one with the least waiting "
        "under the roster found.",
    ]
    return Findings(tables, figures, notes, series)


_FILES = (
    *("feasibility.csv", "no_backlogging.csv", "orderings.csv"),
    *(f"exhibit_{exhibit}.csv" for exhibit in (*EXHIBITS.values(), 8, 12)),
    *("costs.png", "exhibit_8.png", "exhibit_12.png"),
)

STUDIES = [
    Study(
        "factory",
        PAPER,
        "Exhibits 7 to 12: what backlogs, part-time work, switching and start times save",
        exhibits,
        _FILES,
    )
]
