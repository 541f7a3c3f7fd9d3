"""Trying to win each case of standard-v2 cheaply, or by neglecting customers."""

import pytest

from benchmarks import cheap_wins

EPISODES = {"StaffingLoop-v0": 20, "Clinic-v1": 40, "ServiceFactory-v0": 3, "Reentrant-v0": 4}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the (score is simulated|queues were still growing)")
def test_no_cheap_policy_or_neglect_wins():
    """One test, so that parallel workers do not each play every case."""
    trials = dict(cheap_wins.trials(EPISODES))
    leads = {title: trial.lead for title, trial in trials.items()}
    assert sum(lead >= 0.03 for lead in leads.values()) >= 2 / 3 * len(leads), leads

    lost_for_free = {
        title: metrics["overflow"] / (metrics["overflow"] + metrics["throughput"])
        for title, (env, best, _) in trials.items()
        if "overflow" in (metrics := best.metrics)
        and not getattr(env.unwrapped.system, "overflow_cost", 0)
    }
    assert len(lost_for_free) >= 7
    assert {title: share for title, share in lost_for_free.items() if share > 0.001} == {}

    clinics = [trial for title, trial in trials.items() if title.startswith("Clinic")]
    assert len(clinics) == 3
    for _, best, cheap in clinics:
        assert best.metrics["daily_longest_wait"] <= cheap["lcw"].metrics["daily_longest_wait"]
        assert cheap["red_last"].value < cheap["lcw"].value
