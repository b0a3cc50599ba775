import json
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import popbias_gym
from popbias_gym import Ranker, Results, make_world
from popbias_gym._files import write_archive
from popbias_gym.benchmarking import defaults, plots, workers
from popbias_gym.benchmarking.folder import file_names, resuming
from popbias_gym.benchmarking.runs import play

SMALL = {"scenario": "confounded", "horizon": 40, "seeds": 2, "progress": False}


class Fixed(Ranker):
    def __init__(self, first=0):
        self.first = first

    def rank(self, context):
        return [self.first, 1, 2]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def benchmark(out, monkeypatch):
    """Runs into `out` with no report, and notes in `.played` the runs of its last call."""
    monkeypatch.setattr(Results, "write_report", lambda *_, **__: None)
    monkeypatch.setattr(workers, "play", lambda job: run.played.append(job.key) or play(job))

    def run(rankers=("random", Fixed), **options):
        run.played = []
        return popbias_gym.benchmark(rankers, **{**SMALL, "out": out, **options})

    return run


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_results_load_as_they_were_returned(benchmark, out):
    results, loaded = benchmark(), Results.load(out)
    for table in ("runs", "summary", "curves", "selections", "failures"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(results, table))
    assert loaded.settings["confounded"]["horizon"] == 40
    assert loaded.seeds == [0, 1]
    assert loaded.versions["numpy"] == np.__version__
    table = pd.read_csv(out / "runs.csv")
    assert table.regret.tolist() == pytest.approx(results.runs.regret.tolist(), rel=1e-12)


def test_a_folder_resumes_and_extends_with_no_run_played_twice(benchmark):
    benchmark()
    benchmark(n_items=50, reward="utility")
    assert benchmark.played == [("confounded", "random", 0), ("confounded", "Fixed", 0)]
    more = {"rankers": [Fixed, "popularity", "random"], "seeds": 3, "scenario": "paper,confounded"}
    extended = benchmark(**more, verify=False).runs
    assert len(benchmark.played) == 18 - 4
    fresh = benchmark(**more, out=None).runs
    assert extended.drop(columns="seconds").equals(fresh.drop(columns="seconds"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 41}, "horizon was 40 and is now 41"),
        ({"popularity_cap": 1}, "popularity_cap was not set and is now 1"),
        ({"world_seed": 0}, "world_seed was not set and is now 0"),
        ({"reward": "click"}, "reward was utility and is now click"),
        ({"popularity_increment": np.full(50, 0.1)}, "content of popularity_increment"),
        ({"seeds": 1}, "seeds that are now left out: '1'"),
        ({"scenario": "paper"}, "scenarios that are now left out: 'confounded'"),
        ({"rankers": "random"}, "rankers that are now left out: 'Fixed'"),
        ({"rankers": {"random": "random", "Fixed": Fixed(5)}}, "'Fixed' has changed: at seed 0"),
        ({"tune": 2}, "tuning was off and is now 2 trials at seeds 999 and 998"),
    ],
)
def test_another_benchmark_is_refused_and_nothing_is_touched(benchmark, out, change, message):
    benchmark()
    before = content(out)
    with pytest.raises(ValueError, match=message):
        benchmark(**change)
    assert content(out) == before


def test_an_input_file_counts_by_content_not_by_name(benchmark, tmp_path):
    rows = [f"{user},{item},{1 + user * item % 5}" for user in range(30) for item in range(8)]
    for name, kept in (("a", rows), ("moved", rows), ("edited", rows[1:])):
        (tmp_path / f"{name}.csv").write_text("\n".join(["user,item,rating", *kept]))
    benchmark(scenario=None, ratings=tmp_path / "a.csv")
    benchmark(scenario=None, ratings=tmp_path / "moved.csv", verify=False)
    assert benchmark.played == []
    with pytest.raises(ValueError, match="content of the ratings file differs"):
        benchmark(scenario=None, ratings=tmp_path / "edited.csv")


def test_another_saved_world_is_refused(benchmark, tmp_path):
    path = tmp_path / "world.npz"
    make_world(world_seed=1).save(path)
    assert benchmark(scenario=None, world=path).runs.world.nunique() == 1
    make_world(world_seed=2).save(path)
    with pytest.raises(ValueError, match="through the content of world"):
        benchmark(scenario=None, world=path)


def test_an_edited_ranker_runs_once_its_old_runs_are_deleted(benchmark):
    benchmark({"random": "random", "Mine": partial(Fixed, 5)})
    edited = {"random": "random", "Mine": partial(Fixed, 6)}
    with pytest.raises(ValueError, match="to run it afresh here, delete") as refusal:
        benchmark(edited)
    shutil.rmtree(str(refusal.value).partition("delete ")[2].splitlines()[0])
    benchmark(edited, verify=False)
    assert {ranker for _, ranker, _ in benchmark.played} == {"Mine"}


def test_a_ranker_that_only_failed_may_be_mended(benchmark, out):
    with pytest.warns(UserWarning, match="repeats an item"):
        benchmark({"Mine": Fixed(1)})
    assert len(Results.load(out).failures) == 2
    assert benchmark({"Mine": Fixed(0)}).failures.empty


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda run: run[:300],
        lambda run: run[:99] + bytes([run[99] ^ 64]) + run[100:],
    ],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_run_is_named_and_played_again(benchmark, out, damage):
    expected = benchmark().runs.regret
    path = file_names.run_path(out, ("confounded", "Fixed", 1))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"seed1\.npz .* truncated"):
        Results.load(out)
    with pytest.warns(UserWarning, match="played again"):
        assert benchmark(verify=False).runs.regret.equals(expected)
    assert benchmark.played == [("confounded", "Fixed", 1)]


def truncate_manifest(out):
    (out / "benchmark.json").write_text((out / "benchmark.json").read_text()[:90])


def renew_manifest(out):
    manifest = json.loads((out / "benchmark.json").read_text())
    (out / "benchmark.json").write_text(json.dumps({**manifest, "version": 99, "cases": None}))


def renew_run(out):
    write_archive(min(out.glob("runs/*/*")), "benchmark run", 99, {}, {})


def swap_runs(out):
    shutil.copy(*sorted(out.glob("runs/*/*"))[:2])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate_manifest, "truncated or damaged"),
        (renew_manifest, "newer .* upgrade"),
        (renew_run, "newer .* upgrade"),
        (swap_runs, "holds another run"),
        (lambda out: (out / "benchmark.json").unlink(), r"no benchmark\.json"),
    ],
)
def test_a_folder_that_cannot_be_trusted_is_left_alone(benchmark, out, damage, message):
    benchmark()
    damage(out)
    before = content(out)
    for use in (benchmark, partial(Results.load, out)):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            use()
    assert content(out) == before


def test_two_benchmarks_cannot_share_a_folder_at_once(benchmark, out):
    benchmark()
    manifest, _ = resuming.read_folder(out)
    with (
        resuming.claimed(out, manifest, None),
        pytest.raises(ValueError, match="another benchmark is run"),
    ):
        benchmark()


def test_awkward_labels_keep_their_own_files_inside_the_folder(benchmark, out):
    labels = ["../up", "a/b", "a b", "A B", "é" * 300]
    benchmark(dict.fromkeys(labels, Fixed))
    assert Results.load(out).summary.ranker.tolist() == labels
    assert len({path.name.lower() for path in (out / "runs").iterdir()}) == 5


def test_stored_names_stay_as_the_first_release_made_them(out):
    path = file_names.run_path(out, ("paper, n_items=5", "né 推荐", 3)).relative_to(out)
    assert path.as_posix() == "runs/n-5f4c0357/paper-n_items-5-24b04688-seed3.npz"


def top_share(run):
    return run.selections.max() / run.selections.sum()


def test_own_metrics_count_for_resuming(benchmark, out):
    benchmark()
    with pytest.warns(UserWarning, match="metric 'top' failed"):
        benchmark(metrics={"top": lambda run: run.absent})
    expected = benchmark(metrics={"top": top_share}, verify=False).runs.top
    assert (len(benchmark.played), expected.notna().sum()) == (4, 4)
    assert benchmark(metrics={"top": top_share}).runs.top.equals(expected)
    assert len(benchmark.played) == 2
    before = content(out)
    with pytest.raises(ValueError, match="metrics that are now left out: 'top'"):
        benchmark()
    with pytest.raises(ValueError, match="metric 'top' has changed"):
        benchmark(metrics={"top": lambda run: 1.0})
    assert content(out) == before


def test_runs_that_lack_only_a_new_metric_outlast_an_interruption(benchmark, out):
    def interrupt(run):
        raise KeyboardInterrupt

    benchmark()
    with pytest.raises(KeyboardInterrupt):
        benchmark(metrics={"top": interrupt}, verify=False)
    assert len(benchmark(verify=False).runs) == 4
    assert benchmark.played == []


def test_a_folder_of_format_2_resumes(benchmark, out, fixtures, monkeypatch):
    shutil.copytree(fixtures / "benchmark-v2", out)
    stored = Results.load(out).runs
    options = {"scenario": "confounded,returning", "n_items": 12, "horizon": 20}
    for name, rankers in (("LEARNERS", ()), ("RECOMMENDERS", ()), ("BASELINES", ("random",))):
        monkeypatch.setattr(defaults, name, rankers)
    runs = benchmark(None, metrics={"top": top_share}, **options).runs
    assert runs.query("seed == 0").seconds.tolist() == stored.seconds.tolist()
    assert runs.aclt.isna().tolist() == [True, False] * 4


def test_a_folder_from_before_tastes_could_be_chosen_resumes_with_ratings(benchmark, out):
    rows = [(user, item, 1 + user * item % 5) for user in range(30) for item in range(8)]
    options = {"scenario": None, "ratings": pd.DataFrame(rows, columns=["user", "item", "rating"])}
    benchmark(**options)
    benchmark(**options, tastes="ratings", verify=False)
    assert benchmark.played == []
    with pytest.raises(ValueError, match="tastes was ratings and is now behaviour"):
        benchmark(**options, tastes="behaviour")


def test_runs_that_outlast_an_upgrade_are_reported_beside_new_ones(out, fixtures, monkeypatch):
    monkeypatch.setattr(plots, "_QUALITY_BANDS", 5)  # So that ten points count as a long line.
    path = shutil.copytree(fixtures / "benchmark-v1", out) / "benchmark.json"
    options = {**SMALL, "horizon": 10, "n_items": 5, "out": out}
    runs = popbias_gym.benchmark(["random", "quality", Fixed], **options).runs
    assert runs.exposure_gini.isna().tolist() == [True] * 4 + [False] * 2
    assert (out / "plots" / "confounded-popularity.pdf").exists()
    assert json.loads(path.read_text())["version"] == 3


def test_a_folder_of_format_3_opens_without_optuna(fixtures, monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    results = Results.load(fixtures / "benchmark-v3")
    for name in ("runs", "tuning"):
        table = pd.read_csv(fixtures / "benchmark-v3" / f"{name}.csv")
        for metric in ("welfare", "ndcg", "aclt", "top"):
            assert getattr(results, name)[metric].tolist() == pytest.approx(table[metric].tolist())
    assert results.tuning.settings.astype(str).tolist() == table.settings.tolist()
    assert results.tuning.chosen.tolist() == table.chosen.tolist()
    assert results.summary.note.tolist() == ["", "Untuned: it has no search space."]


def test_a_folder_of_format_2_opens(fixtures):
    results = Results.load(fixtures / "benchmark-v2")
    table = pd.read_csv(fixtures / "benchmark-v2" / "runs.csv")
    for name in ("scenario", "ranker"):
        assert results.runs[name].tolist() == table[name].tolist()
    for name in ("welfare", "top"):
        assert results.runs[name].tolist() == pytest.approx(table[name].tolist())
    assert results.settings["returning"]["n_items"] == 12


def test_a_folder_of_format_1_opens(fixtures):
    results = Results.load(fixtures / "benchmark-v1")
    table = pd.read_csv(fixtures / "benchmark-v1" / "runs.csv")
    assert results.runs.regret.tolist() == pytest.approx(table.regret.tolist())
    assert results.summary.ranker.tolist() == ["random", "quality"]
    assert (len(results.curves), len(results.selections)) == (2 * 2 * 10, 2 * 2 * 5)
