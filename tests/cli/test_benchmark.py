import math
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from popbias_gym import Results, benchmark
from popbias_gym.benchmarking import workers
from popbias_gym.cli import app

MINE = """
from popbias_gym import Ranker

class Mine(Ranker):
    note = "[bold]mine[/bold]"

    def rank(self, context):
        return [0, 1, 2]

class Broken(Ranker):
    def rank(self, context):
        return context.features
"""


@pytest.fixture
def popbias(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(Results, "write_report", lambda _, path, **__: path.write_text("report"))
    Path("mine.py").write_text(MINE)

    def run(arguments):
        command = ["benchmark", "--horizon", "50", "--seeds", "2", *arguments.split()]
        return CliRunner().invoke(app, command, catch_exceptions=False)

    return run


def test_a_sweep_prints_and_writes_one_table_and_warns_of_the_click_rate(popbias):
    sweep = "--scenario confounded --rankers popularity --sweep popularity_cap=0,4 --horizon 300"
    result = popbias(f"{sweep} --out out")
    assert re.search(r"Ranker / popularity_cap +0 +4\n", result.stdout)
    assert "popularity_cap also moves the click rate" in result.stderr
    assert Path("out/sweep.md").read_text("utf-8") == Results.load("out").to_markdown()
    assert Path("out/sweep.tex").read_text("utf-8") == Results.load("out").to_latex()
    assert "Warning" not in popbias(f"{sweep} --base-click-rate 0.3").stderr


def test_the_command_prints_and_stores_what_python_returns(popbias):
    result = popbias(
        "--scenario confounded --rankers quality,mine.py:Mine --first-seed 7 --world-seed 3 "
        "--n-items 9 --set rank_bias=0,-1,-2 --set reward=click --out there"
    )
    keywords = {"n_items": 9, "rank_bias": [0, -1, -2], "reward": "click", "world_seed": 3}
    expected = benchmark(
        "quality,mine.py:Mine", scenario="confounded", horizon=50, seeds=[7, 8], **keywords
    )
    assert result.exit_code == 0
    columns = ["ranker", "seed", "regret", "mean_reward", "note"]
    pd.testing.assert_frame_equal(pd.read_csv("there/runs.csv")[columns], expected.runs[columns])
    row = expected.summary.iloc[1]
    [line] = [line for line in result.stdout.splitlines() if line.startswith("Mine")]
    assert line.split()[2:5] == [f"{row.regret:.1f}", "±", f"{row.regret_high - row.regret:.1f}"]
    assert "* Mine: [bold]mine[/bold]." in result.stdout
    assert "* quality: Given the true parameters." in result.stdout
    assert "4/4" in result.stderr


def test_each_rule_has_an_option(popbias):
    result = popbias(
        "--scenario paper --rankers popularity --observe ids --n-users 7 --choice position "
        "--slate-size 2 --examination 1,0.5 --intercept -1 --no-repeats --candidates 9 "
        "--history random --comparator quality --popularity-half-life inf --item-lifetime inf"
    )
    expected = {
        **{"observe": "ids", "n_users": 7, "choice": "position", "examination": [1, 0.5]},
        **{"intercept": -1, "repeats": False, "candidates": 9, "history": "random"},
        **{"comparator": "quality", "popularity_half_life": math.inf, "item_lifetime": math.inf},
    }
    settings = Results.load("results/paper").settings["paper"]
    assert {name: settings[name] for name in expected} == expected
    assert re.search(r"Ranker +Welfare", result.stdout)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--rankers random --seeds 1000", 2),
        ("--rankers random --seeds 4000", 4),
        ("--rankers random", 1),
        ("--rankers random --seeds 4000 --jobs 1", 1),
        ("--rankers random --seeds 4000 --scheduler unused", 1),
        ("--rankers locked.py:make --seeds 4000", 1),
    ],
)
def test_the_command_uses_the_cores_that_the_work_can_fill(
    popbias, monkeypatch, arguments, expected
):
    def report(function, jobs, processes, *_, **__):
        raise ValueError(f"on {processes} cores")

    Path("locked.py").write_text("import threading\nmake = lambda lock=threading.Lock(): lock")
    monkeypatch.setattr(workers, "usable_cores", lambda: 4)
    monkeypatch.setattr(workers, "as_finished", report)
    assert f"on {expected} cores" in popbias(f"--scenario paper {arguments}").stderr


def test_with_no_out_each_distinct_benchmark_has_its_own_folder(popbias):
    def folder(arguments=""):
        result = popbias(f"--scenario paper --rankers mine.py:Mine {arguments}")
        assert result.exit_code == 0
        return Path(result.stdout.split()[-1]).parent.name

    assert folder() == "paper"
    first = Path("results/paper/runs.csv").read_bytes()
    assert [folder("--n-items 9"), folder("--seeds 3"), folder()] == ["paper-2", "paper-3", "paper"]
    Path("mine.py").write_text(MINE.replace("1, 2]", "1, 3]"))
    assert folder() == folder() == "paper-4"
    assert Path("results/paper/runs.csv").read_bytes() == first
    refused = popbias("--scenario paper --rankers mine.py:Mine --out results/paper")
    assert refused.exit_code == 1
    assert "ranker 'Mine' has changed: at seed 0 on paper, regret was" in refused.stderr


def test_a_failing_ranker_is_named_and_the_others_finish(popbias):
    result = popbias("--scenario paper --rankers mine.py:Broken,random --out there")
    assert result.exit_code == 1
    assert "Error: ranker 'Broken' failed in 2 of 2 runs on paper" in result.stderr
    assert "seed 1, round 1: AttributeError" in result.stderr
    assert "(mine.py, line 12)" in result.stderr
    assert pd.read_csv("there/runs.csv").regret.notna().tolist() == [False, False, True, True]


@pytest.mark.filterwarnings("always")
def test_ratings_print_their_summary_and_each_warning_once(popbias):
    rows = [f"{user},{item},{1 + user * item % 5}" for user in range(30) for item in range(8)]
    Path("r.csv").write_text("\n".join(["user,item,rating", *rows, rows[0]]))
    Path("t.csv").write_text("\n".join(["item,title", *(f"{i},Film {i}" for i in range(8))]))
    result = popbias("--ratings r.csv --titles t.csv --rankers random")
    assert "for item means." in result.stdout
    assert result.stderr.count("Warning: r.csv: ") == 1
    assert "DataWarning" not in result.stderr
    assert Results.load("results/ratings").selections.label[1] == "Film 1"


def test_the_option_that_a_message_suggests_names_the_columns(popbias):
    pairs = [(user, item) for user in range(30) for item in range(user % 3, 8)]
    rows = [f"{1 + user * item % 5};{user};{item}" for user, item in pairs]
    Path("r.csv").write_text("\n".join(["Note;Kunde;Ware", *rows]))
    assert "--columns user=NAME" in popbias("--ratings r.csv").stderr
    mapped = "--ratings r.csv --rankers random, --columns user=Kunde,item=2 --columns rating="
    assert "210 ratings by 30 users of 8 items" in popbias(f"{mapped}Note").stdout
    assert "210 choices (implicit feedback)" in popbias(mapped).stdout


@pytest.mark.parametrize("file", ["movietweetings/ratings.dat", "movielens-small/ratings.csv"])
def test_qp_beats_the_plain_rankers_on_real_ratings(popbias, real_data, file):
    popbias(f"--ratings {real_data / file} --rankers qp,random,popularity --horizon 2000")
    qp, *others = Results.load("results/ratings").summary.regret
    assert qp < min(others)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--scenario paper, --scenario confunded", "did you mean 'confounded'"),
        ("--rankers absent.py:Mine", "absent.py: No such file"),
        ("--ratings absent.csv", "absent.csv"),
        ("--world mine.py", "not a saved world"),
        ("--titles mine.py", "titles cannot take effect"),
        ("--candidates 2", "in scenario 'paper', candidates=2 is below slate_size=3"),
        ("--observe id", "did you mean 'ids'"),
        ("--choice position --examination high", "examination"),
        ("--no-repeats --set repeats=true", "repeats is given twice"),
        ("--set slate_size", "write KEY=VALUE"),
        ("--set slate-size=many", "slate_size='many' is not a whole number"),
        ("--set horizon=5", "horizon is given twice"),
        ("--set jobs=2", "unknown env keyword 'jobs'"),
        ("--out mine.py", "mine.py is a file"),
        ("--tensorboard mine.py", "mine.py is a file"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(popbias, arguments, message):
    result = popbias(f"--rankers random {arguments}")
    assert result.exit_code == 1
    [line] = result.stderr.splitlines()
    assert line.startswith("Error: ")
    assert message in line
    assert not Path("results").exists()


def test_help_loads_nothing_heavy():
    program = (
        "import sys; from popbias_gym.cli import app; "
        "app(['benchmark', '--help'], standalone_mode=False); "
        "print('loaded:', *{'pandas', 'matplotlib', 'torch', 'joblib'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert re.search(r"^Running:\n  --jobs N .*--scheduler ADDRESS", output, re.M | re.S)
    assert output.endswith("loaded:\n")
