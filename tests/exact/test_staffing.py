import pytest
from hypothesis import given
from hypothesis import strategies as st

from servicegym.exact.pool import steady_state
from servicegym.planning.staffing.api import staff
from tests.reference import reference

rates = st.floats(0.2, 2.5)


@pytest.mark.parametrize("case", reference("pool")["staffing_loop"])
def test_reference_optima(case):
    answer = staff(20, normal_rate=case["normal"], recovering_rate=case["recovering"])
    assert answer.servers == case["computed_optimum"]
    assert answer.service_level == pytest.approx(case["computed_service_level"], rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*has no effect")
@given(
    st.floats(0.01, 40),
    st.floats(0, 0.9999),
    st.floats(0, 1),
    st.fixed_dictionaries(
        {
            "rates": st.sampled_from(["regions", "regions", "load", "overwork"]),
            "normal_rate": rates,
            "overworked_rate": rates,
            "max_overwork": st.integers(0, 12),
            "early_onset": st.integers(0, 3),
        }
    ),
)
def test_the_answer_meets_the_target_and_no_smaller_one_does(arrival_rate, target, within, model):
    answer = staff(arrival_rate, target, within, **model)
    assert (
        steady_state(arrival_rate, answer.servers, **model).service_level(within) >= target - 1e-12
    )
    for servers in range(answer.least_stable_servers, answer.servers):
        assert steady_state(arrival_rate, servers, **model).service_level(within) < target


def test_the_fewest_is_found_where_one_more_server_is_worse():
    model = {
        "normal_rate": 0.3,
        "rushed_rate": 0.2,
        "overworked_rate": 1.6,
        "recovering_rate": 0.9,
        "recovery_rate": 0.03,
        "max_overwork": 2,
    }
    levels = {s: steady_state(17, s, **model).service_level(1 / 3) for s in range(11, 40)}
    peak = next(s for s in levels if levels[s + 1] < levels[s])
    assert staff(17, levels[peak], **model).servers == peak


@pytest.mark.parametrize("arrival_rate", [0.3, 20, 4000])
def test_constant_rates_need_what_erlang_c_says(arrival_rate):
    answer = staff(arrival_rate, 0.8, 20 / 3600, handle_time=0.1, rates=[[0.8]])
    assert answer.servers == answer.erlang_c_servers
    assert answer.erlang_c_service_level == pytest.approx(answer.erlang_c_promise)


def test_rounding_adds_no_server():
    # One server who is busy a tenth of the time lets exactly 90% start at once.
    for arrival_rate, target in [(0.1, 0.9), (0.3, 0.7), (0.7, 0.3), (0.05, 0.95)]:
        answer = staff(arrival_rate, target, 0, rates=[[1]])
        assert answer.servers == answer.erlang_c_servers == 1
    for servers in range(28, 40):
        level = staff(240, within=1 / 36, handle_time=1 / 12, servers=servers).service_level
        assert staff(20, level).servers == servers


def test_handle_time_rescales_every_rate():
    scaled = staff(240, 0.9, 1 / 36, handle_time=1 / 12)
    speeds = {"normal": 0.9, "rushed": 1, "overworked": 0.75, "recovering": 0.85, "recovery": 1}
    spelt_out = staff(240, 0.9, 1 / 36, **{f"{name}_rate": 12 * x for name, x in speeds.items()})
    assert vars(scaled) == pytest.approx(vars(spelt_out))
