import csv
from pathlib import Path

import pytest

from servicegym.common.text import fold

STUDY = "release-thresholds"


def test_it_lists_every_paper_and_names_each_study_once(cli):
    studies = cli("reproduce", "--json").json["studies"]
    assert len({fold(study["name"]) for study in studies}) == len(studies)
    assert len({study["paper"] for study in studies}) == 7
    listing = cli("reproduce").out
    assert all(study["name"] in listing and study["summary"] in listing for study in studies)


@pytest.mark.slow
def test_it_prints_ours_beside_the_published_and_writes_table_and_plot(cli):
    run = cli("reproduce", "release-capacity")
    assert "published profit" in run.out
    assert any({"23.14", "23.1"} <= set(line.split()) for line in run.out.splitlines())
    folder = Path("results/release-capacity")
    with (folder / "table1.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 27 and rows[0]["profit"].startswith("12.58613")
    assert (folder / "jobs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_json_names_the_files_and_earlier_results_stay(cli):
    document = cli("reproduce", STUDY, "--json", "--out", "mine").json
    assert set(document) == {"name", "paper", "summary", "tables", "notes", "files"}
    assert {Path(file) for file in document["files"]} == set(Path("mine").iterdir())
    kept = Path(document["files"][0])
    kept.write_text("edited")
    refused = cli("reproduce", STUDY, "--out", "mine")
    assert (refused.status, kept.read_text()) == (2, "edited") and "--overwrite" in refused.err
    assert "Computing" not in refused.err
    assert cli("reproduce", STUDY, "--out", "mine", "--overwrite").status == 0
    assert kept.read_text() != "edited"


def test_a_misspelt_study_gets_a_suggestion(cli):
    run = cli("reproduce", "release-treshold")
    assert run.status == 2 and f"did you mean '{STUDY}'" in run.err
