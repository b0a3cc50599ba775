import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from agents import PopularityRanker, RandomRanker
from popbias_gym import Results, benchmark, gini, make_world
from popbias_gym._files import read_archive, write_archive
from popbias_gym.benchmarking.runs import Job, Run, play

RETURNING = {"scenario": "returning", "n_users": 20, "n_items": 25, "horizon": 300}


def played(ranker, **keywords):
    logs, world = [], make_world(**keywords)
    run = play(Job(("", "", 3), ranker, world, {}, {"kept": lambda log: logs.append(log) or 0}))
    return run, logs[0]


def replayed(log):
    """The observation before each round and after the last, with the same slates."""
    env, slots = gym.make("PopularityBias-v0", world=log.world), np.arange(log.n_items)
    seen = [env.reset(seed=log.seed)[0]]
    for index, slate in enumerate(log.slate):
        if index and "item_age" in seen[-1]:
            slots[log.item_arrival == index] = np.flatnonzero(seen[-1]["item_age"] == 0)
        seen.append(env.step(np.where(slate < 0, slots[slate.max()], slots[slate]))[0])
    return seen, slots


def test_results_agree_with_the_env_where_users_return_and_use_items_up():
    run, log = played(RandomRanker, **RETURNING, intercept=-1)
    seen, _ = replayed(log)
    assert (log.slate < 0).any()
    assert log.user.tolist() == [observation["user"] for observation in seen[:-1]]
    before, after = seen[0]["selection_counts"], seen[-1]["selection_counts"]
    assert before.any()
    assert run.items["selections"].tolist() == (after - before).tolist()
    assert run.metrics["gini"] == gini(after - before)
    rounds_with_any = sum(observation["selected"].any() for observation in seen[1:])
    assert run.metrics["click_rate"] == rounds_with_any / 300 < run.metrics["selections"] / 300
    counts = [o["selection_counts"][s[s >= 0]] for o, s in zip(seen, log.slate, strict=False)]
    assert run.metrics["arp"] == pytest.approx(np.concatenate(counts).mean())
    weights = (1 / np.log2(log.frame.position + 2)).groupby(log.frame.item).sum()
    assert run.items["exposure"] == pytest.approx(weights.to_numpy())


def test_groups_are_the_same_for_all_rankers_and_the_comparator_homogenises_nothing():
    results = benchmark(["myopic", "random"], seeds=1, progress=False, **RETURNING)
    sizes = results.user_groups.pivot(index="ranker", columns="group", values=["users", "rounds"])
    assert sizes.users.to_numpy().tolist() == [[4, 12, 4]] * 2
    assert sizes.rounds.loc["myopic"].equals(sizes.rounds.loc["random"])
    assert results.runs.homogenisation[0] == 0 != results.runs.homogenisation[1]
    [_, line] = results.plot("user_groups").axes[0].lines
    assert line.get_ydata().tolist() == results.user_groups.welfare[3:].tolist()


def test_results_count_an_item_and_not_its_slot():
    keywords = {"n_items": 6, "horizon": 200, "item_lifetime": 40, "intercept": 0}
    run, log = played(PopularityRanker, scenario="trending", **keywords)
    seen, slots = replayed(log)
    assert len(run.items["quality"]) == 6 + sum((o["item_age"] == 0).sum() for o in seen[1:-1]) > 12
    for item, departure in enumerate(log.item_departure):
        last = seen[departure - 1]
        assert last["item_age"][slots[item]] == departure - 1 - log.item_arrival[item]
        in_last_round = item in log.slate[departure - 1][log.selected[departure - 1]]
        assert log.selections[item] == last["selection_counts"][slots[item]] + in_last_round
    assert run.metrics["coverage"] == np.mean(log.selections > 0)
    # At a round after which no item arrives, the env's faded counts are those of the curve.
    end = next(t for t in range(199, 0, -1) if seen[t]["item_age"].all())
    top = np.sort(seen[end]["recent_selections"])[-3:].mean()
    assert run.curves["popularity_of_top"][end - 1] == pytest.approx(top)


def test_a_run_of_format_1_keeps_every_value_and_gains_two(fixtures, tmp_path):
    results = Results.load(fixtures / "benchmark-v1")
    stored = pd.read_csv(fixtures / "benchmark-v1" / "runs.csv").loc[:, "scenario":"world"]
    pd.testing.assert_frame_equal(results.runs[stored.columns], stored, check_dtype=False)
    assert results.runs.selections.tolist() == pytest.approx(10 * stored.click_rate)
    assert (
        results.curves.query("round == 10").selections.tolist() == results.runs.selections.tolist()
    )
    items = results.selections.query("ranker == 'random' and seed == 0")
    assert results.runs.quality_success[0] == pytest.approx(
        items.quality.corr(items.selections, "spearman")
    )
    assert results.runs.arp.isna().all()
    results.write_report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 3
    with pytest.raises(ValueError, match="runs that this release has played"):
        results.plot("exposure")


def test_a_run_of_format_2_opens_whole(fixtures):
    run = Run.load(fixtures / "run-v2" / "run.npz")
    expected = json.loads((fixtures / "run-v2" / "expected.json").read_text("utf-8"))
    expected["condition"] = expected.pop("case")
    expected["metrics"] |= {"ndcg": np.nan, "aclt": np.nan}
    np.testing.assert_equal({name: getattr(run, name) for name in expected}, expected)
    assert run.is_complete(["shown"])
    assert not run.is_complete(["broken"])
    assert not run.is_complete(["new"])


def test_a_run_of_format_4_opens_whole(fixtures):
    run = Run.load(fixtures / "run-v4" / "run.npz")
    assert run.caveat.startswith("does not price what Churn")
    assert run.measurements == run.own_metrics == ["users_remaining"]
    assert (run.curve("users_remaining")[0], run.metrics["users_remaining"]) == (4, 0)


@pytest.mark.parametrize("change", [{"curves.arp": np.zeros(1)}, {"other.x": np.zeros(1)}, {}])
def test_a_run_whose_arrays_do_not_fit_is_refused(fixtures, tmp_path, change):
    header, arrays = read_archive(fixtures / "run-v2" / "run.npz", "benchmark run", 2)
    arrays = {**arrays, **change} if change else {}
    write_archive(tmp_path / "run.npz", "benchmark run", 2, {"run": header["run"]}, arrays)
    with pytest.raises(ValueError, match="holds a damaged run"):
        Run.load(tmp_path / "run.npz")
