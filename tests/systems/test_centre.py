"""The contact centre's description and dynamics."""

import numpy as np
import pytest
from scipy import stats

from servicegym.baselines.catalogue import build_baseline
from servicegym.common.errors import TooLargeError
from servicegym.scoring.families.centre import metrics_of
from servicegym.systems.centre.description import SAMPLES, load_centre
from servicegym.systems.centre.layout import layout_of
from servicegym.systems.centre.rules import c_mu_rule, fifo_rule
from servicegym.systems.centre.simulation import Player
from tests.centres import make, mean_cost, one_queue
from tests.reference import FOLDER, reference

KNOWN = reference("contact")


def play(centre, rule, episodes, **parameters):
    """Each episode's totals, and the metrics."""
    env = make(centre).unwrapped
    policy = build_baseline(env, rule, **parameters)
    days = list(Player(env.layout).totals(policy.rule, range(episodes)))
    return days, metrics_of(env.system, days)


def assert_agrees(values, mean, half_width=0.0):
    error = np.hypot(np.std(values) / len(values) ** 0.5, half_width / 1.96)
    assert abs(np.mean(values) - mean) < 3.5 * error


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["fifo", "c_mu"])
def test_the_default_centre_matches_a_separate_implementation(rule):
    known, (days, metrics) = KNOWN["contact.toml"][rule], play("default", rule, 400)
    assert_agrees([day.cost for day in days], *known["cost"])
    assert metrics["abandonment"] == pytest.approx(known["abandonment"], abs=0.004)
    assert metrics["service_level"] == pytest.approx(known["service_level"], abs=0.015)


@pytest.mark.slow
def test_the_wards_match_a_separate_implementation():
    never, three = KNOWN["contact_wards.toml"].values()
    assert_agrees([day.cost for day in play("wards", "reserve", 300, waiting=10**6)[0]], *never)
    # That figure's rule does not prefer the overflows that cost less.
    env = make("wards").unwrapped
    rule = build_baseline(env, "reserve", waiting=3).rule
    rule = rule._replace(base=np.where(env.layout.pairs["cost"] > 0, 0.0, 1.0))
    assert_agrees([day.cost for day in Player(env.layout).totals(rule, range(300))], *three)


@pytest.mark.slow
def test_the_published_example_of_contact_centers():
    known, (days, metrics) = KNOWN["contact_simple_msk.toml"], play("simple_msk", "fifo", 400)
    served, abandoned, (share, share_error) = list(known["published_fifo"].values())[1:]
    # ContactCenters also serves those who still wait at closing.
    totals = [day.serving["started"].sum() + day.queues["waiting"].sum() for day in days]
    assert_agrees(totals, *served)
    assert_agrees([day.queues["hung_up"].sum() for day in days], *abandoned)
    own = metrics["service_level"] / (1 - metrics["short_abandonment"])
    assert own == pytest.approx(share, abs=2.5 * share_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrivals", "servers", "patience"), [(90, 10, 0.05), (130, 10, 0.5), (8, 1, 0.2)]
)
def test_one_steady_queue_is_erlang_a(arrivals, servers, patience):
    n, rate, within = np.arange(400), 10, 0.02
    leaving = rate * np.minimum(n, servers) + np.maximum(n - servers, 0) / patience
    shares = np.cumprod(np.append(1, arrivals / leaving[1:]))
    shares /= shares.sum()
    queue = shares @ np.maximum(n - servers, 0)
    # An arrival's place in line, stepped through `within` hours; place 0 is being answered.
    places, moves = np.append(0, shares[servers:]), rate * servers + n[: 400 - servers] / patience
    for _ in range(2_000):
        moved = places[1:] * moves * within / 2_000
        places[1:] -= moved + places[1:] / patience * within / 2_000
        places[:-1] += moved

    centre = one_queue(servers, rate, 150_000 / arrivals, arrival_rate=arrivals, patience=patience)
    _, metrics = play(centre | {"within": within}, "fifo", 3)
    assert metrics["abandonment"] == pytest.approx(queue / patience / arrivals, rel=0.04)
    assert metrics["mean_wait"] == pytest.approx(queue / arrivals, rel=0.04)
    assert metrics["utilisation"] == pytest.approx(shares @ np.minimum(n / servers, 1), rel=0.01)
    assert metrics["service_level"] == pytest.approx(shares[:servers].sum() + places[0], abs=0.01)


@pytest.mark.slow
def test_it_agrees_with_simpy():
    from benchmarks.centre_simpy import SimPyCentre

    changes = {"pools.seniors.servers": [4, 1, 4, 0], "pools.seniors.costs.sales": 1}
    centre = load_centre("small", busyness_cv=0.1, **changes, **{"classes.claims.cap": 3})
    layout = layout_of(centre)
    mean, error = mean_cost(layout, c_mu_rule(layout), 3_000)
    assert_agrees([SimPyCentre(centre, seed).run() for seed in range(200)], mean, 1.96 * error)


@pytest.mark.slow
def test_the_ceilings_do_not_affect_the_distribution():
    layout = layout_of(load_centre("small"))
    for scale in 0, 0.4, 3:
        mean, error = mean_cost(
            layout._replace(stack=layout.stack * scale), c_mu_rule(layout), 1_500
        )
        assert abs(mean - KNOWN["contact_small.toml"]["computed_c_mu"]) < 3.5 * error


def test_arrivals_depend_on_neither_the_policy_nor_the_head_count():
    def arrivals(rule, **changes):
        layout = layout_of(load_centre(**changes))
        return [
            day.queues["arrived"].tolist() for day in Player(layout).totals(rule(layout), [0, 1])
        ]

    first, second = arrivals(fifo_rule)
    assert first != second
    assert [first, second] == arrivals(c_mu_rule, **{"pools.front.servers": 2})


def test_busyness_is_one_gamma_draw_for_all_classes():
    centre = load_centre(one_queue(0, 1, arrival_rate=400, cap=1), busyness_cv=0.5)
    counts = [day.queues["arrived"][0] for day in play(centre, "fifo", 1_000)[0]]
    assert stats.kstest(counts, stats.nbinom(4, 4 / 404).cdf).pvalue > 0.001


def test_a_queue_that_grows_without_bound_has_a_fixed_size():
    env = make(one_queue(1, 1, 100, arrival_rate=5_000)).unwrapped
    assert sum(part.nbytes for part in env.state) < 6_000_000
    (day,) = Player(env.layout).totals(fifo_rule(env.layout), [0])
    assert day.queues["turned_away"] == 0
    assert day.queues["waiting"] == pytest.approx(500_000, rel=0.01)
    assert day.cost == pytest.approx(5_000 * 100**2 / 2, rel=0.01)


def test_hang_ups_from_a_long_line_are_at_random():
    """Nobody is served, so every wait that has ended is an exponential patience."""
    centre = one_queue(0, 1, 200, arrival_rate=500, patience=1) | {"within": 1}
    _, metrics = play(centre, "fifo", 1)
    assert metrics["short_abandonment"] == pytest.approx(1 - np.exp(-1), abs=0.01)
    assert metrics["mean_wait"] == pytest.approx(1, rel=0.02)


def test_a_file_of_version_1_opens_whole():
    centre = load_centre(FOLDER / "contact-v1.toml")
    assert centre.model_dump() == {
        **{"interval": 0.5, "repeat": 2, "busyness_cv": 0.1, "within": 1 / 120},
        "classes": {
            "sales": {"arrival_rate": (20, 45), "patience": (0.1, 0.25), "cap": 10}
            | {"waiting_cost": 20, "abandonment_cost": 2},
            "réclamations": {"arrival_rate": 10, "patience": None, "cap": None}
            | {"waiting_cost": 1, "abandonment_cost": 0},
        },
        "pools": {
            "juniors": {"servers": (2, 3), "rates": {"sales": (12, 10)}, "costs": {}},
            "seniors": {"servers": 3, "rates": {"réclamations": 4, "sales": 12}}
            | {"costs": {"sales": 1.5}},
        },
    }


def test_dotted_names_change_one_key_and_add_a_skill():
    changes = {"pools.front.rates.faults": "6min", "pools.front.costs.faults": 2, "within": "1min"}
    centre = load_centre(**changes)
    assert centre.pools["front"].rates == {"billing": 15, "sales": 8, "faults": pytest.approx(10)}
    assert (centre.pools["front"].costs, centre.within) == ({"faults": 2}, 1 / 60)
    assert centre.classes == load_centre().classes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("claims = 8, ", "", "classes.claims: no pool serves it"),
        ("claims = 8", "clams = 8", "pools.seniors.rates: unknown class 'clams'"),
        ("[2, 3, 4, 3]", "[2, 3, 4]", "pools.juniors.servers: has 3 values, but classes.sales.arr"),
        ("[2, 3, 4, 3]", "[2]", "pools.juniors.servers: has 1 values"),
        ("[2, 3, 4, 3]", "[]", r"pools.juniors.servers=\[\]: must be one number, or a list"),
        ("[2, 3, 4, 3]", "[2, -3, 4, 3]", r"pools.juniors.servers\[1\]=-3"),
        ("[2, 3, 4, 3]", "2.5", "pools.juniors.servers=2.5"),
        ("[2, 3, 4, 3]", "1000000", "pools.juniors.servers=1000000: .* 100000"),
        ("patience = 0.1", "patience = -1", "classes.sales.patience=-1: must be greater"),
        ("patience = 0.1", 'patience = "soon"', "classes.sales.patience='soon': .* with a unit"),
        ("patience = 0.1", "patiense = 0.1", "classes.sales: unknown parameter 'patiense'"),
        ("claims = 8", "claims = 0", "pools.seniors.rates.claims=0"),
        ("{ sales = 12 }", "{ sales = 12 }, costs = { claims = 1 }", "pools.juniors.costs: unkn"),
        ("cap = 8", "cap = 0", "classes.claims.cap=0"),
        ("interval = 1", "", "interval is missing"),
        ("version = 1", "version = 9", "version 9 .* newer"),
        ("interval = 1", "interval = 1\nrepeat = 30000", "repeat: 120,000 intervals .* 100,000"),
        ("[10, 20, 15, 25]", "1e7", "classes.claims.arrival_rate: .* limit of 10,000,000"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_key(tmp_path, old, new, message):
    text = SAMPLES["small"].read_text()
    assert old in text
    (tmp_path / "mine.toml").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=f"mine.toml: {message}"):
        load_centre(tmp_path / "mine.toml")


def test_queues_that_could_pass_the_limit_are_refused():
    with pytest.raises(TooLargeError, match=r"classes\.calls: .* give it a cap or a patience"):
        load_centre(one_queue(1, 1, arrival_rate=9e6), busyness_cv=0.5)
