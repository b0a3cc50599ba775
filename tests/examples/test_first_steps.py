import re
import runpy

import pytest

import popbias_gym


def run(root, name, capsys):
    runpy.run_path(str(root / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_gym_loop_shows_three_items_taking_every_selection(root, capsys):
    output = run(root, "gym_loop.py", capsys)
    assert "Round 2,000 of 2,000" in output
    assert "Items ever selected: 3 of 50" in output

    class FirstThree(popbias_gym.Ranker):
        def rank(self, context):
            return (-context.selection_counts).argsort(kind="stable")[:3]

    runs = popbias_gym.benchmark(FirstThree, scenario="confounded", seeds=1, horizon=2_000).runs
    assert float(re.search(r"Regret: (\S+)", output)[1]) == pytest.approx(runs.regret[0], abs=0.05)


def test_custom_ranker_learns_enough_to_beat_popularity(root, capsys):
    output = run(root, "custom_ranker.py", capsys)
    assert re.search(r"confounded +Perceptron +5 ", output)
    low = re.search(r"popularity minus Perceptron: \S+ \(95% interval (\S+) to", output)[1]
    assert float(low) > 0
