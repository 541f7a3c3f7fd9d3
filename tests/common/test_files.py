import csv
import errno
import json
import os

import numpy as np
import pytest

from servicegym.common import files


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    path = tmp_path / "result.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        files.write_bytes(path, b"new")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"result.csv": "old"}


def test_no_text_becomes_a_formula_and_numbers_stay_numbers(tmp_path):
    files.write_csv(tmp_path / "a.csv", [{"=name": "=1+1", "b": " @x", "c": -2.5, "d": "Zoë"}])
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=name", "b", "c", "d"],
            ["'=1+1", "' @x", "-2.5", "Zoë"],
        ]


def test_json_is_strict():
    document = {"a": np.array([1.5, np.nan]), "b": (np.int64(2), -np.inf)}
    assert json.loads(files.to_json(document)) == {"a": [1.5, None], "b": [2, None]}


def test_results_are_never_overwritten_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = files.output_folder(None, "run", ["a.csv"])
    files.write_bytes(first / "a.csv", b"1")
    assert files.output_folder(None, "run", ["a.csv"]) != first
    with pytest.raises(FileExistsError, match="--overwrite"):
        files.output_folder(first, "run", ["a.csv"])
    assert files.output_folder(first, "run", ["a.csv"], overwrite=True) == first


def test_control_characters_are_spelt_out_in_a_csv(tmp_path):
    row = {"a\x1b[2J": "\t=1\x00", "b": "two\nlines\x9b\ud800", "c": ["\x07"]}
    files.write_csv(tmp_path / "a.csv", [row])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            [r"a\x1b[2J", "b", "c"],
            [r"\t=1\x00", "two\nlines" + r"\x9b\ud800", r'["\u0007"]'],
        ]
