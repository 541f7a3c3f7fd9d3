import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_separate_project_uses_our_envs(tmp_path):
    for module in ("sb3_contrib", "moviepy"):
        pytest.importorskip(module)
    shutil.copytree(Path(__file__).parent / "helpdesk", tmp_path / "helpdesk")
    command = [sys.executable, "-m", "helpdesk"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == {
        "lengths": dict.fromkeys(("vector_entry_point", "sync", "async"), [20] * 4),
        "recorded": 4,
        "masks": {"all_allowed": True, "some_forbidden": True},
    }
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert video.stat().st_size > 1000
