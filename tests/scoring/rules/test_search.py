import gymnasium as gym
import numpy as np
import pytest

import servicegym as sg
from benchmarks.rules import CRITERIA, GRID, Tiny, TinyEpisodes, brute_force, every_tree
from servicegym.common.progress import watching
from servicegym.scoring.rules.objective import Objective
from tests.toys import Dense, env_of

QUICK = {"effort": 0.02}


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_tiny_system_gets_the_best_of_all_trees(criterion):
    kind, options = TinyEpisodes if criterion == "episodes" else Tiny, CRITERIA[criterion]
    rule = sg.simplify(env_of(kind, seed=7), 2, min_gain=0, effort=0.5, **options)
    own = np.array([[rule(state) for state in GRID]])
    assert rule.depth <= 2
    assert rule.value == pytest.approx(brute_force(kind(seed=7), own, **options)[0])
    assert rule.value == pytest.approx(brute_force(kind(seed=7), every_tree(2), **options).max())


@pytest.mark.slow
def test_two_classes_beat_their_best_heuristic():
    rule = sg.simplify("TwoClassRelease", effort=0.25)
    assert rule.gap < sg.evaluate("TwoClassRelease", "double_threshold").gap


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_deeper_is_never_worse_and_a_seed_gives_one_rule(seed):
    rules = [sg.simplify("TwoClassReleasePartial", d, seed=seed, effort=0.005) for d in range(5)]
    values = [rule.value for rule in rules]
    assert values == sorted(values) and values[0] < values[-1]
    assert all(rule.depth <= depth for depth, rule in enumerate(rules))
    again = sg.simplify("TwoClassReleasePartial", 3, seed=seed, effort=0.005)
    assert again.to_json() == rules[3].to_json()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"discount": 0.95}, {"horizon": 40}], ids=str)
def test_the_gap_is_the_one_that_evaluate_gives(options):
    env = gym.make("servicegym/DiscretionaryRelease-v0", capacity=6)
    rule = sg.simplify(env, 2, **QUICK, **options)
    score = sg.evaluate(env, rule, **options)
    assert (score.method, score.gap) == ("exact", pytest.approx(rule.gap))


@pytest.mark.slow
def test_a_rule_keeps_within_limits():
    limited = sg.constrained("LearningServer", at_most={"jobs_0": 1.2})
    rule = sg.simplify(limited, 2, effort=0.1)
    score = sg.evaluate(limited, rule)
    assert score.feasible and score.gap == pytest.approx(rule.gap) and rule.gap < 0.03
    assert "from optimal, with jobs_0 at most 1.2" in str(rule)
    with pytest.raises(ValueError, match="no rule of depth 0 was found with jobs_0 at most"):
        sg.simplify(sg.constrained(limited, at_most={"jobs_1": 2.5}), 0)


def test_only_tests_that_pay_are_kept():
    # The state is uniform whatever is done, and "b" gains 0.9 in state 0 and 0.0003 in state 2.
    env = env_of(Dense, P=np.full((3, 2, 3), 1 / 3), R=[[1, 1.9], [1, 0], [1, 1.0003]])
    assert sg.simplify(env, **QUICK).tests == 2
    shorter = sg.simplify(env, min_gain=1e-3, **QUICK)
    assert str(shorter) == "if s ≥ 1:  a\nelse:  b\n0.01% from optimal"
    assert str(sg.simplify(env, min_gain=0.5, **QUICK)).startswith("always:  a\n")


def test_a_far_trap_is_avoided():
    # "b" pays more everywhere, but in state 1, which is seldom met, it leads to the trap.
    rare = [1 - 1e-9, 1e-9, 0]
    P = [[rare, rare], [[1, 0, 0], [0, 0, 1]], [[0, 0, 1], [0, 0, 1]]]
    rule = sg.simplify(env_of(Dense, P=P, R=[[1, 2], [1, 2], [0, 0]]), 1, **QUICK)
    assert (rule([0]), rule([1]), rule.value) == (1, 0, pytest.approx(2))


def test_a_rule_says_if_its_gap_holds_only_from_the_start_or_in_the_far_future():
    stay_or_swap = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]
    (note,) = sg.simplify(env_of(Dense, P=stay_or_swap, R=[[1, 0], [0, 0]]), **QUICK).notes
    assert "such as (s=1), the rule settles elsewhere" in note
    slow = [[[1 - 1e-12, 1e-12]] * 2, [[0, 1]] * 2]
    (note,) = sg.simplify(env_of(Dense, P=slow, R=[[0, 0], [1, 1]]), **QUICK).notes
    assert "slow to settle" in note


def test_a_rule_must_end_its_episodes():
    P = np.zeros((3, 2, 3))
    P[0, 0, 1] = P[0, 1, 0] = P[1, 0, 1] = P[1, 1, 2] = P[2, :, 2] = 1
    env = sg.from_tables(P, -np.ones((3, 2)), terminal=[2])
    with pytest.raises(ValueError, match="no rule of depth 0 was found that always ends"):
        sg.simplify(env, 0)
    assert sg.simplify(env, 1, **QUICK).value == pytest.approx(-2)


def test_an_optimum_of_0_gives_a_rule():
    P = [[[0.5, 0.5]] * 2] * 2
    env = env_of(Dense, P=P, R=[[0, -1], [-1, 0]])
    assert sg.simplify(env, 1, **QUICK).gap == 0
    assert "It earns -0.5, where the optimum is 0" in str(sg.simplify(env, 0))


def test_progress_is_reported(monkeypatch):
    seen, evaluate = [], Objective.evaluate
    with watching() as tasks:
        monkeypatch.setattr(
            Objective, "evaluate", lambda *given: seen.extend(map(str, tasks)) or evaluate(*given)
        )
        sg.simplify("TwoClassReleasePartial", 2, **QUICK)
    assert any(line.startswith("searching for a rule") and "depth 2, gap" in line for line in seen)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("StaffingLoop", {}, "needs a finite system"),
        ("LearningServer", {"depth": 9}, "depth=9: .* from 0 to 8"),
        ("LearningServer", {"effort": 0}, "effort=0"),
        ("LearningServer", {"min_gain": float("nan")}, "min_gain=nan"),
    ],
)
def test_bad_arguments(env, options, message):
    with pytest.raises(ValueError, match=message):
        sg.simplify(env, **options)
