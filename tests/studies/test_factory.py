import pytest

from servicegym.studies.factory import STUDIES
from tests.reference import reference
from tests.studies.page import assert_on_the_page


@pytest.mark.slow
def test_the_exhibits():
    findings = STUDIES[0].run()
    for case in reference("factory")["lp"]:
        if case["policy"].endswith("b"):
            table = findings.tables["exhibit_7" if case["starts"] == "four" else "exhibit_9"]
            (row,) = (row for row in table if row["level"] == case["level"])
        else:
            row = findings.tables["no_backlogging"][case["starts"] == "six"]
        assert row[case["policy"]] == pytest.approx(case["cost"], abs=0.51)
    holds = {row["claim"]: row for row in findings.tables["orderings"]}
    assert holds["backlogging costs less"]["holds"] == "16 of 16"
    # It holds with four starts, but Exhibit 11 is above Exhibit 9 throughout.
    assert holds["with backlogging, flatter demand costs less"]["published_holds"] == "4 of 16"
    assert "$19,660, and 9 published costs" in " ".join(findings.notes)
    assert {"exhibit_8", "exhibit_12"} <= findings.figures.keys()

    (highest,) = (row for row in findings.tables["exhibit_7"] if row["level"] == 0.99873)
    costs = highest | findings.tables["no_backlogging"][0]
    policies = [f"r{number}{suffix}" for suffix in ("", "b") for number in range(4)]
    assert_on_the_page(
        "| ours | " + " | ".join(f"{costs[name]:,}" for name in policies),
        "| published | " + " | ".join(f"{costs['published_' + name]:,}" for name in policies),
        *("| " + " | ".join(row.values()).replace("<=", "≤") + " |" for row in holds.values()),
    )
