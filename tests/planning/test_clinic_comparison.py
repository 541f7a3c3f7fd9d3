import pytest

import servicegym as sg


@pytest.mark.slow
def test_python_gives_what_the_command_prints(cli, tmp_path):
    printed = cli("clinic", "--days", 5, "--policy", "lcw", "--policy", "ls", "--json").json
    found = sg.clinic(days=5, policy=["lcw", "ls"])
    assert found.best == printed["best"]
    for ours, theirs in zip(found.rows(), printed["policies"], strict=True):
        assert ours["system_time"] == theirs["system_time"]
    assert all(path.is_file() for path in found.save(tmp_path / "mine"))
    with pytest.raises(FileExistsError):
        found.save(tmp_path / "mine")
