import importlib.util
import json
import os
import tempfile
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from servicegym.cli import main
from servicegym.common.errors import MissingExtraError

os.environ.setdefault("OMP_NUM_THREADS", "1")
if "SERVICEGYM_CACHE_DIR" not in os.environ:  # one for the run, which its workers inherit
    CACHE = tempfile.TemporaryDirectory()
    os.environ["SERVICEGYM_CACHE_DIR"] = CACHE.name

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# `make test-core` installs no extras, so what needs one is skipped there.
ABSENT = {
    name
    for name in ("torch", "stable_baselines3", "sb3_contrib", "tensorboard", "distributed")
    if importlib.util.find_spec(name) is None
}
OTHER_LIBRARIES = {"minari", "rl_zoo3", "tensordict", "tianshou", "torchrl"}  # make test-libraries
if "torch" in ABSENT:
    collect_ignore = ["agents/test_training.py", "agents/test_vec_env.py", "scoring/test_sb3.py"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        if error.name in ABSENT | OTHER_LIBRARIES or (
            ABSENT and isinstance(error, MissingExtraError)
        ):
            pytest.skip(str(error))
        raise


pytest_runtest_setup = pytest_runtest_call


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `servicegym ARGUMENTS` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code, *capsys.readouterr())

    return run
