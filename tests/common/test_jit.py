import subprocess
import sys

CALLER = """
from callee import inner
from servicegym.common.jit import jit

@jit
def outer():
    return inner()

print(outer(), sum(outer.stats.cache_hits.values()))
"""
CALLEE = "from servicegym.common.jit import jit\n@jit\ndef inner():\n    return {}\n"


def test_the_cache_is_used_until_a_callee_in_another_file_changes(tmp_path):
    def run():
        return subprocess.check_output([sys.executable, "-B", "caller.py"], cwd=tmp_path).split()

    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    assert [run(), run()] == [[b"1", b"0"], [b"1", b"1"]]
    (tmp_path / "callee.py").write_text(CALLEE.format(22))
    assert run() == [b"22", b"0"]
