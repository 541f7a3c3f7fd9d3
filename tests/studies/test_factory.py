import pytest

from servicegym.studies.factory import STUDIES
from tests.reference import reference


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
