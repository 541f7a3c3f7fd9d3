import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from servicegym.planning.staffing.api import staff
from tests.reference import reference

ID = "servicegym/StaffingLoop-v0"


def path(env, name):
    policy = sg.baseline(env, name)
    reports = [env.reset(seed=0)[0]]
    while reports[-1][4]:
        reports.append(env.step(policy(reports[-1]))[0])
    return [int(report[0]) for report in reports]


def steady(normal, recovering):
    return gym.make(ID, normal_rate=normal, recovering_rate=recovering, period_hours=None)


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("pool")["staffing_loop"])
def test_reference_scenarios(case):
    env, optimum = steady(case["normal"], case["recovering"]), case["computed_optimum"]
    assert path(env, "erlang_c")[: len(case["computed_path"])] == case["computed_path"]
    assert set(path(env, "step")[-2:]) == {optimum - 1, optimum}
    assert path(env, "fixed")[-1] == path(env, "overwork_fit")[-1] == optimum


@pytest.mark.parametrize(("normal", "recovering"), [(0.3, 0.3), (1.3, 1.1)])
def test_the_fit_finds_scenarios_outside_the_drawn_range(normal, recovering):
    optimum = staff(20, normal_rate=normal, recovering_rate=recovering).servers
    assert path(steady(normal, recovering), "overwork_fit")[-1] == optimum


def test_the_fit_is_not_told_a_fixed_scenario():
    report = steady(0.6, 0.6).reset()[0]
    slow, fast = (sg.baseline(steady(rate, rate), "overwork_fit") for rate in (0.6, 0.95))
    assert slow(report) == fast(report)


def test_rules_stay_in_range_and_hold_when_nothing_was_measured():
    env = gym.make(ID)
    erlang_c, step = sg.baseline(env, "erlang_c"), sg.baseline(env, "step")
    reports = np.array([[45, 20, 0.1, 0, 5], [20, 1, 1, 1, 5], [30, 20, 0, 0.9, 5]], np.float32)
    assert [erlang_c(report) for report in reports] == [25, 0, 10]
    assert [step(report) for report in reports] == [25, 0, 10]
    with pytest.raises(ValueError, match="servers=46"):
        sg.baseline(env, "fixed", servers=46)
