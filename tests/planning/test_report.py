from dataclasses import replace

import pytest

from servicegym.common.files import output_folder
from servicegym.common.plotting import new_figure
from servicegym.planning.report import Picture, Report, Table, report_name
from tests.browser import MARKUP, opened

REPORT = Report(
    command="staff",
    title=MARKUP,
    source=MARKUP,
    answer=[MARKUP, "x" * 300],
    pictures=[],
    tables=[Table(MARKUP, [{MARKUP: MARKUP, "calls": 1234}, {MARKUP: "\x1b"}], MARKUP)],
    assumptions=[MARKUP],
    trust=[MARKUP],
)


@pytest.mark.slow
def test_a_browser_shows_the_parts_in_order_and_users_text_as_text(tmp_path):
    picture = Picture(new_figure()[0], MARKUP + '"')
    page = opened(replace(REPORT, pictures=[picture], trusted=False).write(tmp_path))
    assert page.title == MARKUP
    assert page.answer.startswith(MARKUP)
    assert page.pictures == [MARKUP + '"']
    assert page.tables == [[[MARKUP, "calls"], [MARKUP, "1,234"], ["\\x1b", ""]]]
    assert page.headings == [MARKUP, "What was assumed", "How far to trust it"]
    assert page.text.count(MARKUP) == 10
    assert "does not reproduce the records" in page.text


@pytest.mark.parametrize("trusted", [True, None])
def test_only_a_failed_check_is_warned_of(tmp_path, trusted):
    assert "does not reproduce" not in replace(REPORT, trusted=trusted).write(tmp_path).read_text()


def test_commands_that_share_a_folder_keep_their_own_reports(tmp_path):
    first = REPORT.write(tmp_path).read_bytes()
    output_folder(tmp_path, "fit", [report_name(tmp_path, "fit")])
    assert replace(REPORT, command="fit").write(tmp_path).name == "report-fit.html"
    assert (tmp_path / "report.html").read_bytes() == first
    for command in ("staff", "fit"):
        with pytest.raises(FileExistsError, match="--overwrite"):
            output_folder(tmp_path, command, [report_name(tmp_path, command)])
