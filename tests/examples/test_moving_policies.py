import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.slow


def test_off_policy_estimates_meet_the_truth():
    found = runpy.run_path(str(EXAMPLES / "off_policy.py"))
    for returns in (found["sampled"], found["robust"]):
        assert abs(returns.mean() - found["truth"]) < 3 * returns.std() / len(returns) ** 0.5
    assert found["robust"].std() < found["sampled"].std()


def test_the_gap_grows_with_the_error_in_the_rate(capsys):
    runpy.run_path(str(EXAMPLES / "wrong_rate.py"))
    rows = capsys.readouterr().out.splitlines()[1:]
    gaps = [float(row.split()[1].removesuffix("%")) for row in rows]
    assert gaps[0] > gaps[1] > gaps[2] == 0 < gaps[3] < gaps[4]
