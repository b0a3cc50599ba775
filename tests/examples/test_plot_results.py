import runpy
import sys

import matplotlib.image

import popbias_gym


def test_it_plots_the_stored_regret(root, tmp_path, capsys, monkeypatch):
    rankers, folder = ["popularity", "oblivious", "qp", "dynamic-qp"], tmp_path / "runs"
    summary = popbias_gym.benchmark(
        rankers, seeds=2, horizon=50, out=folder, progress=False
    ).summary
    monkeypatch.setattr(sys, "argv", ["plot_results.py", str(folder), str(tmp_path / "plot.png")])
    runpy.run_path(str(root / "examples" / "plot_results.py"))
    rows = summary[summary.scenario == "confounded"].itertuples()
    assert capsys.readouterr().out.splitlines() == [f"{r.ranker}: {r.regret:.1f}" for r in rows]
    assert matplotlib.image.imread(tmp_path / "plot.png").std() > 0
