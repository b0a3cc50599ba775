"""Which modules are the user's own, and so travel with a ranker."""

import sys
from types import ModuleType

import pytest

from popbias_gym.parallel.pickling import is_users_module


@pytest.mark.parametrize(
    ("name", "file", "is_users"),
    [
        ("library", "target/library/__init__.py", False),
        ("library.linear.solve", "target/library/linear/solve.py", False),
        ("single", "target/single.py", False),
        ("library.core", "cluster/modules/site-packages/library/core.py", False),
        ("mine", "target/mine.py", True),
        ("lab.library", "target/lab/library.py", True),
        ("library", "project/library/__init__.py", True),
    ],
)
def test_packages_on_pythonpath_are_not_the_users(tmp_path, monkeypatch, name, file, is_users):
    record = tmp_path / "target" / "library-1.0.dist-info" / "RECORD"
    record.parent.mkdir(parents=True)
    record.write_text("library/__init__.py,sha256=a,1\nsingle.py,sha256=b,2\n")
    module = ModuleType(name)
    module.__file__ = str(tmp_path / file)
    monkeypatch.setitem(sys.modules, name, module)
    assert is_users_module(name) == is_users
