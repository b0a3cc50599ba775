import itertools
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import jensenshannon

from popbias_gym import RunLog
from popbias_gym.benchmarking.metrics import measurement, over_users
from popbias_gym.benchmarking.metrics.measurement import measure
from popbias_gym.benchmarking.metrics.over_items import popularity_classes
from popbias_gym.model.choice import CHOICE_MODELS
from popbias_gym.worlds.history import History


def world(n_users, choice="position", decay=1):
    model = CHOICE_MODELS[choice].from_rules(np.zeros(2), np.array([1, 0.5]), 0, False)
    return SimpleNamespace(n_users=n_users, choice_model=model, decay=decay)


def history(user, item, selected):
    return History(np.array(user), np.array(item), np.zeros(len(user)), np.array(selected) > 0)


# Three users and five items. The history has items 0, 0 and 3 selected, and item 4 only shown.
SMALL = RunLog(
    world=world(3),
    seed=0,
    user=np.array([0, 1, 0, 2]),
    slate=np.array([[1, 2], [1, 3], [3, 4], [0, -1]]),
    selected=np.array([[1, 0], [1, 1], [0, 0], [1, 0]]) > 0,
    comparator_selected=np.array([[2, -1], [-1, 2], [4, -1], [2, -1]]),
    expected_utility=np.array([1.0, 2, 2, 7]),
    regret=np.array([1, 2, -1, 4.5]),
    reward=np.array([1.0, 2, 0, 1]),
    repaired=np.array([False, False, True, False]),
    ndcg=np.array([1, np.nan, 0.5, 0]),
    item_quality=np.array([0.5, 0.4, 0.3, 0.2, 0.1]),
    item_arrival=np.zeros(5, int),
    item_departure=np.full(5, 4),
    history=history([0, 1, 2, 1], [0, 0, 3, 4], [1, 1, 1, 0]),
)


def test_every_total_of_a_run_worked_by_hand():
    assert measure(SMALL).totals == pytest.approx(
        {
            "regret": 6.5,
            "regret_first_half": 3,
            "regret_second_half": 3.5,
            "welfare": 3,
            "click_rate": 3 / 4,
            "gini": 0.5,  # Selections 1, 2, 0, 1, 0: differences sum to 20, over 2 × 5 × 4.
            "coverage": 3 / 5,
            "mean_reward": 1,
            "repaired": 1 / 4,
            "selections": 4,
            "exposure_gini": 16 / 55,  # Exposure 1, 2, 0.5, 1.5, 0.5: 16, over 2 × 5 × 5.5.
            "arp": (0 + 0 + 1 + 1 + 2 + 0 + 2) / 7,
            # With the history, counts are 3, 2, 0, 2, 0: head 0, middle 1 and 3, tail 2 and 4.
            "aplt": 2 / 7,
            "popularity_lift": (1 + 2 + 3) / (2.5 + 3 + 2) - 1,
            "upd": (0.5 + 1 + 1) / 3,
            "homogenisation": (0.5 + 0 + 0) / 3 - (0.5 + 0.5 + 1) / 3,
            "quality_success": 5.5 / (10 * 9) ** 0.5,
            # Tastes are 2, 2.5 and 2 by the history and the comparator; the lower id goes first.
            "welfare_niche": 1.5,
            "welfare_middle": 7,
            "welfare_mainstream": 2,
            "ndcg": (1 + 0.5 + 0) / 3,
            "aclt": 2 / 4,
        }
    )


def test_curves_and_groups_of_the_same_run():
    _, curves, groups = measure(SMALL)
    assert curves["selections"].tolist() == [1, 3, 3, 4]
    assert curves["arp"].tolist() == [0, 1, 1, 2]
    assert curves["aplt"].tolist() == [0.5, 0, 0.5, 0]
    assert curves["popularity_lift"] == pytest.approx([1 / 3 - 1, 3 / 6 - 1, 3 / 5.5 - 1, -0.2])
    assert curves["popularity_of_best"] == pytest.approx(np.array([3, 4, 4, 5]) / 3)
    assert curves["popularity_of_top"] == pytest.approx(np.array([4, 6, 6, 7]) / 3)
    niche = {
        name: groups["niche"][name] for name in ("users", "rounds", "selections", "aplt", "upd")
    }
    assert niche == pytest.approx(
        {"users": 1, "rounds": 2, "selections": 1, "aplt": 0.5, "upd": 0.5}
    )
    assert np.isnan(groups["niche"]["homogenisation"])


@pytest.mark.parametrize(
    ("choice", "exposure"), [("softmax", [1, 2, 1, 2, 1]), ("cascade", [1, 2, 0, 2, 1])]
)
def test_exposure_under_the_other_choice_models(choice, exposure):
    selected = np.array([[1, 0], [0, 1], [0, 0], [1, 0]]) > 0
    assert replace(SMALL, world=world(3, choice), selected=selected).exposure.tolist() == exposure


def test_endless_users_give_no_metric_of_users():
    totals, curves, groups = measure(replace(SMALL, user=None, history=None, world=world(None)))
    missing = [name for name, value in totals.items() if np.isnan(value)]
    assert missing == [
        *("popularity_lift", "upd", "homogenisation"),
        *("welfare_niche", "welfare_middle", "welfare_mainstream"),
    ]
    assert "upd" not in curves
    assert groups == {}


@pytest.mark.filterwarnings("error")
def test_a_run_with_nothing_selected():
    nothing = {"selected": SMALL.selected & False, "comparator_selected": np.full((4, 1), -1)}
    totals, _, groups = measure(replace(SMALL, history=None, **nothing))
    assert [totals[name] for name in ("gini", "arp", "aplt", "homogenisation")] == [0, 0, 1, 0]
    assert np.isnan([totals[name] for name in ("upd", "quality_success", "welfare_middle")]).all()
    assert groups["middle"]["users"] == 0


def test_an_item_counts_from_its_arrival_and_popularity_fades():
    # Item 4 takes the place of item 1 before the third round.
    log = replace(
        SMALL,
        world=world(3, decay=0.5),
        item_arrival=np.array([0, 0, 0, 0, 2]),
        item_departure=np.array([4, 2, 4, 4, 4]),
    )
    curves = measure(log).curves
    assert curves["coverage"].tolist() == [1 / 4, 2 / 4, 2 / 5, 3 / 5]
    assert curves["gini"][0] == 3 / 4
    # Items 0, 1 and 2 at first; then 0, 2 and 3.
    sums = [1 + 1 + 0, 0.5 + 1.5 + 0, 0.25 + 0 + 0.625, 1.125 + 0 + 0.3125]
    assert 3 * curves["popularity_of_best"] == pytest.approx(sums)


def test_the_tail_starts_where_80_percent_is_reached():
    assert popularity_classes(np.array([1, 2, 2, 2, 2, 1])).tolist() == [2, 0, 1, 1, 1, 2]


def test_groups_are_fifths_of_the_users_who_arrive():
    # Users 0 to 4 like items of popularity 3, 1, 2, 3 and 3. The other five never come.
    user, item = np.arange(10), np.array([0, 1, 2, 0, 0, 2, 3, 4, 5, 6])
    assert over_users.taste_groups(user, item, user < 5).tolist() == [1, 0, 1, 1, 2, *[-1] * 5]


def test_the_log_as_a_frame_and_its_arrays_are_read_only():
    assert SMALL.frame.tail(2).to_numpy().tolist() == [[3, 0, 1, 4, False], [4, 2, 0, 0, True]]
    for array in (SMALL.slate, SMALL.selections, SMALL.exposure, SMALL.examination):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def random_log(seed, horizon, n_users=7, n_items=9):
    rng = np.random.default_rng(seed)
    slate, other = (rng.random((2, horizon, n_items)) * np.arange(1, n_items + 1)).argsort()[
        ..., :2
    ]
    slate[rng.random(horizon) < 0.1, 1] = -1
    return RunLog(
        world=world(n_users),
        seed=seed,
        user=rng.integers(n_users, size=horizon),
        slate=slate,
        selected=(rng.random(slate.shape) < 0.2) & (slate >= 0),
        comparator_selected=np.where(rng.random(slate.shape) < 0.2, other, -1),
        **dict(
            zip(("expected_utility", "regret", "reward"), rng.random((3, horizon)), strict=True)
        ),
        repaired=rng.random(horizon) < 0.5,
        item_quality=rng.integers(5, size=n_items) / 2,
        item_arrival=np.zeros(n_items, int),
        item_departure=np.full(n_items, horizon),
        history=history(*rng.integers([[n_users], [n_items], [2]], size=(3, 8))),
    )


def overlap(user, chosen):
    sets = [set(chosen[user == one].ravel()) - {-1} for one in set(user)]
    return np.mean([len(a & b) / max(1, len(a | b)) for a, b in itertools.combinations(sets, 2)])


def by_the_definitions(log):
    counts, owned, shown, before_last, at_the_time = Counter(), {}, {}, {}, []
    past = log.history
    for user, item in zip(past.user[past.selected], past.item[past.selected], strict=True):
        counts[item] += 1
        owned.setdefault(user, []).append(item)
    for user, slate, selected in zip(log.user, log.slate, log.selected, strict=True):
        at_the_time += [counts[item] for item in slate if item >= 0]
        shown.setdefault(user, []).extend(slate[slate >= 0])
        before_last[user] = owned.get(user, [])
        owned[user] = [*before_last[user], *slate[selected]]
        counts.update(slate[selected])
    classes, held = {}, 0
    for item in sorted(range(log.n_items), key=lambda item: -counts[item]):
        classes[item] = (5 * held >= counts.total()) + (5 * held >= 4 * counts.total())
        held += counts[item]
    lists = [(shown[user], past) for user, past in before_last.items() if past]
    gaps = np.mean([[np.mean([counts[i] for i in side]) for side in pair] for pair in lists], 0)
    mixes = [[np.bincount([classes[i] for i in s], minlength=3) for s in pair] for pair in lists]
    chosen = np.where(log.selected, log.slate, -1)
    return {
        "arp": np.mean(at_the_time),
        "aplt": np.mean([classes[item] == 2 for items in shown.values() for item in items]),
        "popularity_lift": (gaps[0] - gaps[1]) / gaps[1],
        "upd": np.mean([jensenshannon(*pair, base=2) ** 2 for pair in mixes]),
        "homogenisation": overlap(log.user, chosen) - overlap(log.user, log.comparator_selected),
        "quality_success": stats.spearmanr(log.item_quality, log.selections).statistic,
    }


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(30, 500))
def test_random_runs_match_the_definitions_and_curves_add_up(seed, horizon):
    log = random_log(seed, horizon)
    (totals, curves, groups), expected = measure(log), by_the_definitions(log)
    assert {name: totals[name] for name in expected} == pytest.approx(expected)
    assert len(curves["round"]) == min(horizon, 200)
    assert curves["regret"] == pytest.approx([log.regret[:t].sum() for t in curves["round"]])
    for name in ("welfare", "click_rate", "repaired"):
        mean = np.average(curves[name], weights=np.diff(curves["round"], prepend=0))
        assert mean == pytest.approx(totals[name])
    if sum(group["rounds"] for group in groups.values()) == horizon:
        for name in ("regret", "selections"):
            assert sum(group[name] for group in groups.values()) == pytest.approx(totals[name])


@pytest.mark.parametrize("decay", [1, 0.9])
@pytest.mark.parametrize("block_size", [1, 50, 2**16])
def test_each_point_of_a_curve_is_the_metric_of_the_rounds_so_far(decay, block_size, monkeypatch):
    monkeypatch.setattr(measurement, "_BLOCK_SIZE", block_size)
    log = random_log(0, 450)
    log.world.decay = decay
    curves = measure(log).curves
    for point in (10, 11, 77, 199):
        end = curves["round"][point]
        rounds, positions = np.nonzero(log.selected[:end])
        items = log.slate[rounds, positions]
        counts = np.bincount(items, minlength=log.n_items)
        faded = np.bincount(items, float(decay) ** (end - 1 - rounds), log.n_items)
        faded = faded + float(decay) ** end * log.history_selections
        gini = np.abs(counts - counts[:, None]).mean() / (2 * counts.mean())
        assert curves["gini"][point] == pytest.approx(gini)
        success = stats.spearmanr(log.item_quality, counts).statistic
        assert curves["quality_success"][point] == pytest.approx(success)
        assert curves["popularity_of_top"][point] == pytest.approx(np.sort(faded)[-3:].mean())


def test_overlap_over_time_and_from_a_sample_of_pairs(monkeypatch):
    log = random_log(0, 1500, n_users=100)
    chosen, ends = log.comparator_selected, np.array([1000, 1200, 1500])
    exact = over_users.mean_overlap(log.user, chosen, ends)
    assert exact == pytest.approx([overlap(log.user[:end], chosen[:end]) for end in ends])
    monkeypatch.setattr(over_users, "MAX_PAIRS", 2500)
    sampled = over_users.mean_overlap(log.user, chosen, ends)
    assert (sampled != exact).all()
    assert sampled == pytest.approx(exact, abs=0.012)
