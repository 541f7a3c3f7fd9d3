import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import servicegym as sg


@pytest.mark.slow
@pytest.mark.parametrize("discount", [None, 0.98])
@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("DiscretionaryRelease", "single_threshold"),
        ("TwoClassRelease", "random"),
        ("LearningServer", "muc"),
        ("OverworkPool", "erlang_c"),
        ("ClinicSmall", "random"),
    ],
)
def test_the_losses_sum_to_the_gap(name, policy, discount):
    losses = sg.loss_map(name, policy, discount=discount).losses
    assert losses.min() >= 0
    assert losses.sum() == pytest.approx(sg.evaluate(name, policy, discount=discount).gap, rel=1e-7)


@pytest.mark.slow
def test_a_single_wrong_action_is_found_and_put_in_words():
    best = sg.solve("DiscretionaryRelease").policy

    def hasty(obs):
        return 1 if obs.tolist() == [1, 5] else best(obs)

    found = sg.loss_map("DiscretionaryRelease", hasty)
    (sentence,) = found.worst()
    assert sentence.startswith("At jobs=1, periods=5 it chooses 'release' where 'keep' is best")
    cells = found.plot().axes[0].images[0].get_array()
    assert cells.max() == pytest.approx(found.gap)
    assert sg.loss_map("DiscretionaryRelease", best).worst() == []


@pytest.mark.slow
def test_regret_averages_to_the_shortfall_and_is_zero_for_the_optimal_action():
    env = sg.RegretInfo(gym.make("servicegym/DiscretionaryRelease-v0", max_episode_steps=-1))
    _, info = env.reset(seed=0)
    for _ in range(500):
        *_, info = env.step(info["optimal_action"])
        assert info["regret"] == 0
    regrets = [env.step(1)[-1]["regret"] for _ in range(60_000)]
    shortfall = sg.solve(env).value - sg.evaluate(env, lambda obs: 1).value
    assert np.mean(regrets) / 0.25 == pytest.approx(shortfall, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_the_wrapper_passes_check_env():
    check_env(sg.RegretInfo(gym.make("servicegym/LearningServer-v0")), skip_render_check=True)


@pytest.mark.slow
def test_a_picture_colours_each_state_by_its_action():
    figure = sg.plot_policies("DiscretionaryRelease", {"$six$": lambda obs: int(obs[1] >= 6)})
    assert [axes.get_title() for axes in figure.axes] == [
        "optimum (gap 0.00%)",
        r"\$six\$ (gap 15.16%)",
    ]
    keep, release = (key.get_facecolor()[:3] for key in figure.legends[0].legend_handles[:2])
    two_jobs = figure.axes[1].images[0].get_array()[2]
    assert [tuple(two_jobs[t]) for t in (5, 6)] == [pytest.approx(keep), pytest.approx(release)]
    with pytest.raises(ValueError, match="unknown state variable 'job'"):
        sg.plot_policies("DiscretionaryRelease", axes=("job", "periods"))
