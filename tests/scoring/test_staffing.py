import gymnasium as gym
import pytest
from hypothesis import given
from hypothesis import strategies as st

import servicegym as sg
from servicegym.baselines.catalogue import baseline_names
from servicegym.scoring.families.staffing import StaffingReference
from tests.reference import reference

ID = "servicegym/StaffingLoop-v0"


def episode_return(env, policy, seed):
    report, total = env.reset(seed=seed)[0], 0.0
    while report[4]:
        report, reward, *_ = env.step(policy(report))
        assert report in env.observation_space
        total += reward
    return total


@pytest.mark.parametrize("case", reference("pool")["staffing_loop"])
def test_a_fixed_scenario_has_an_exact_optimum(case):
    env = gym.make(ID, normal_rate=case["normal"], recovering_rate=case["recovering"])
    best = sg.solve(env)
    assert (best.kind, best.value) == ("exact", -12 * case["computed_optimum"])
    assert episode_return(env, best.policy, 0) == best.value


@pytest.mark.slow
def test_the_bound_is_the_best_head_count_of_each_episode():
    env = gym.make(ID, periods=2, period_hours=5, max_servers=100)
    seeds = [0, 1, 2, 2**63]
    best = [max(episode_return(env, lambda _, a=a: a, seed) for a in range(81)) for seed in seeds]
    assert StaffingReference(env.unwrapped).bounds(seeds) == pytest.approx(best)
    assert sg.solve(env).kind == "bound"


@pytest.mark.slow
def test_fitting_the_model_beats_the_other_heuristics():
    env = gym.make(ID, period_hours=50, periods=6)
    fit, *others = (
        sg.evaluate(env, name) for name in ("overwork_fit", "fixed", "erlang_c", "step")
    )
    assert 0 < fit.gap < min(other.gap for other in others) / 2
    assert fit.metrics["periods_on_target"] > 0.98
    assert others[0].value == pytest.approx(-6 * others[0].metrics["servers"])


rates = st.floats(0, 3)


@pytest.mark.slow
@given(
    st.fixed_dictionaries(
        {
            "arrival_rate": st.floats(0, 10),
            "rushed_rate": rates,
            "overworked_rate": st.floats(0.3, 3),
            "recovery_rate": rates,
            "max_overwork": st.integers(0, 3),
            "target": st.floats(0, 1),
            "within": st.floats(0, 2),
            "min_servers": st.integers(0, 4),
            "initial_servers": st.integers(4, 8),
            "max_servers": st.integers(7, 15),
            "periods": st.integers(1, 4),
            "period_hours": st.none() | st.floats(0, 30),
        }
    ),
    st.just({}) | st.fixed_dictionaries({"normal_rate": rates, "recovering_rate": rates}),
)
def test_a_clear_refusal_or_a_bound_that_no_heuristic_beats(parameters, scenario):
    try:
        env = gym.make(ID, **parameters, **scenario).unwrapped
        bound = StaffingReference(env).bounds([7])[0]
        returns = [episode_return(env, sg.baseline(env, name), 7) for name in baseline_names(env)]
    except ValueError as error:
        assert any(name in str(error) for name in [*parameters, *scenario, "limit"])
    else:
        assert max(returns) <= bound + 1e-9
