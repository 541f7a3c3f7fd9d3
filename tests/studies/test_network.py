import pytest

from servicegym.exact.network import best_floor
from servicegym.studies.network import optima, published, reentrant
from tests.networks import make
from tests.reference import reference
from tests.studies.page import assert_on_the_page


def test_the_published_figures_are_those_of_the_reference():
    theirs = reference("networks")["published_dai_gluzman"]["criss_cross"]
    cases = zip(theirs["arrival_rate"], theirs["mu2"], strict=True)
    assert dict(zip(cases, theirs["optimum"], strict=True)) == published.CRISS_CROSS


@pytest.mark.slow
def test_light_criss_cross_optima_rise_to_the_published_ones(monkeypatch):
    monkeypatch.setattr(published, "CRISS_CROSS", dict(list(published.CRISS_CROSS.items())[:4]))
    monkeypatch.setattr(optima, "TAILS", (1e-2, optima.TAILS[-1]))
    monkeypatch.setattr(optima, "N_MODEL_CAPS", [(20, 40)])
    findings = optima.optima()
    narrow, wide = findings.series["widening"][::2], findings.tables["criss_cross"]
    assert all(row["difference"] < -0.002 for row in narrow)
    assert [row["difference"] for row in wide] == pytest.approx([0] * 4, abs=0.002)
    assert "4 of the 4" in findings.notes[1]
    assert_on_the_page(*(f"{row['mu2']} | {row['caps']} | {row['optimum']:.4f} |" for row in wide))


@pytest.mark.slow
def test_a_published_cost_is_judged_by_the_sampling_error(monkeypatch):
    theirs = {name: own[:1] for name, own in published.REENTRANT[1, False].items()}
    wrong = theirs | {"c_mu": (25.0,)}
    monkeypatch.setattr(published, "REENTRANT", {(1, False): theirs, (2, False): wrong})
    first_floor = best_floor(make("Reentrant").network)  # the second is not asked for
    monkeypatch.setattr(reentrant, "best_floor", lambda _: first_floor)
    findings = reentrant.lines(hyperexponential=False)
    first, second = findings.tables["costs"]
    assert (first["reproduces"], second["reproduces"]) == (True, False)
    assert "does not reproduce for kind 2 with 2 stations" in findings.notes[1]
    assert first["floor"] < first["priority"] < first["c_mu"]
    assert_on_the_page(
        "kind 1, 2 stations | {c_mu:.1f} ± {stderr:.1f} | {published_c_mu} | {priority:.1f} | "
        "{published_best_learner} | {floor:.1f} |".format(**first)
    )
