"""The cache of compiled code."""

import subprocess
import sys

CALLEE = "from popbias_gym._kernel import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = """
from callee import inner
from popbias_gym._kernel import kernel
@kernel
def outer():
    return inner()
print(outer(), len(outer.stats.cache_hits))
"""


def test_a_kernel_is_cached_until_a_kernel_that_it_calls_changes(tmp_path):
    def run():
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    assert [run(), run()] == [["1", "0"], ["1", "1"]]
    (tmp_path / "callee.py").write_text(CALLEE.format(20))
    assert run() == ["20", "0"]
