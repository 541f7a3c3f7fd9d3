"""Writers that run at the same time."""

import errno
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from servicegym.common.files import holding_outputs, output_folder, write_bytes
from servicegym.common.locks import locked


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(asked, number):
    try:
        with holding_outputs():
            folder = output_folder(asked, "run", ["a.txt"])
            time.sleep(0.02)
            write_bytes(folder / "a.txt", b"%d" % number)
            return folder
    except FileExistsError:
        return None


def test_each_command_gets_a_new_folder_of_its_own():
    with ThreadPoolExecutor(8) as threads:
        folders = list(threads.map(command, [None] * 8, range(8)))
    assert [int((folder / "a.txt").read_text()) for folder in folders] == list(range(8))


def test_only_one_command_writes_a_named_folder():
    with ThreadPoolExecutor(8) as threads:
        folders = list(threads.map(command, ["out"] * 8, range(8)))
    assert [n for n, folder in enumerate(folders) if folder] == [int(Path("out/a.txt").read_text())]


@pytest.mark.slow
@pytest.mark.parametrize("without_fcntl", [False, True])
def test_a_lock_keeps_others_out_and_may_nest(monkeypatch, without_fcntl):
    def add_one(_):
        with locked("out"), locked("out"):
            count = int(Path("count").read_text())
            time.sleep(0.005)
            Path("count").write_text(str(count + 1))

    if without_fcntl:  # as on Windows
        import filelock  # noqa: F401

        monkeypatch.setitem(sys.modules, "fcntl", None)
    Path("count").write_text("0")
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add_one, range(12)))
    assert Path("count").read_text() == "12"


def test_a_command_that_writes_nothing_leaves_no_folder():
    with holding_outputs():
        assert output_folder(None, "run", []).is_dir()
        assert output_folder("a/b/c", "run", []).is_dir()
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "arguments",
    [
        "train DiscretionaryRelease --steps 1e12",
        "clinic --days 100000",
        "schedule --integer --time-limit 100000",
        "reproduce release-information",
        "benchmark DiscretionaryRelease --policy tabular --steps 1000000000000",
    ],
)
def test_an_output_that_cannot_be_written_stops_a_command_before_its_work(
    cli, monkeypatch, arguments
):
    def full(handle):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", full)
    run = cli(*arguments.split(), "--out", "out")
    assert (run.status, run.err.strip()) == (2, "error: out: No space left")
