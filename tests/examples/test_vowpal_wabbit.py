import re
import runpy
import sys


def test_vowpal_wabbit_learns_but_loses_to_dynamic_qp(root, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["vowpal_wabbit.py", "--seeds", "2", "--horizon", "2500"])
    runpy.run_path(str(root / "examples" / "vowpal_wabbit.py"), run_name="__main__")
    rows = re.findall(r"^ *([a-z-]+) +([\d.]+) ", capsys.readouterr().out, re.MULTILINE)
    regret = {name: float(value) for name, value in rows}
    assert regret["dynamic-qp"] < regret["vowpal-wabbit"] < 0.8 * regret["random"]
