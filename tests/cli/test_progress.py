import time

import pytest

import servicegym as sg
from servicegym.cli import output
from servicegym.common.progress import Activity, watching, working


@pytest.mark.parametrize(
    ("task", "text"),
    [
        (Activity("search"), "search"),
        (Activity("search", unit="states", done=12_000), "search, 12,000 states"),
        (Activity("days", total=8, done=2), "days, 25%"),
        (Activity("run", 2_000, "days", 5, "FIFO"), "run, 5 of 2,000 days, FIFO"),
    ],
)
def test_a_task_says_how_far_it_is(task, text):
    assert str(task) == text


def test_tasks_nest_and_end_even_after_an_error():
    with watching() as tasks, working("outer"):
        with pytest.raises(KeyError), working("inner"):
            assert [task.name for task in tasks] == ["outer", "inner"]
            raise KeyError
        assert [task.name for task in tasks] == ["outer"]
    assert not tasks


@pytest.mark.parametrize("terminal", [False, True])
def test_a_command_shows_the_work_inside_it(terminal, capsys, monkeypatch):
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(output, "FIRST_LINE_SECONDS", 0.01)
    monkeypatch.setattr(output, "REDRAW_SECONDS", 0.01)
    wanted, seen = "Solving, 50%: [b]sweeps, 3 of 9 steps", ""
    with output.progress("Solving") as advance, working("[b]sweeps", 9, "steps") as task:
        advance(1, 2)
        task.done = 3
        for _ in range(2_000):
            time.sleep(0.01)
            printed = capsys.readouterr()
            seen += printed.err
            assert not printed.out
            if wanted in seen:
                break
    assert wanted in seen
    assert ("\x1b[" in seen) == terminal


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("StaffingLoop", {"episodes": 3}, "simulating, 2 of 3 episodes"),
        ("DiscretionaryRelease", {"method": "exact"}, "asking the policy, 1,000 of "),
    ],
)
def test_scoring_reports_how_far_it_is(name, options, expected):
    seen = set()

    def policy(observation):
        seen.update(map(str, tasks))
        return 0

    with watching() as tasks:
        sg.evaluate(name, policy, **options)
        assert not tasks
    assert any(line.startswith(expected) for line in seen)
