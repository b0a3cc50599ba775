import numpy as np
import pandas as pd
import pytest

from agents import ItemThompsonRanker
from popbias_gym import Recommender, Results, benchmark

# With two degrees of freedom t is 4.303, so gaps of 9, 10 and 11 give 10 ± 2.484.
CASES = [
    (
        {"b": [39, 40, 41], "a": [30, 30, 30]},
        "a leads with a regret of 30.0 against the quality ranker, 10.0 (25%) less than b. The "
        "lead is clear: over 3 paired seeds, its 95% interval is 7.5 to 12.5.",
    ),
    (
        {"a": [30, 30, 30], "b": [30, 40, 50]},
        "The lead is not clear: over 3 paired seeds, its 95% interval is -14.8 to 34.8.",
    ),
    (
        {"a": [30, 30, 30], "b": [39, 40, 41], "c": [0, 100, 200]},
        "less than b. The lead is not clear: over 3 paired seeds, c may be as good.",
    ),
    (
        {"a": [0, 0], **{name: [0, 9] for name in "bcdefg"}},
        "b, c, d or 3 others may be as good.",
    ),
    ({"a": [-3], "b": [4]}, "7.0 less than b. One seed cannot show whether that lead is clear."),
    ({"quality": [0], "a": [3], "b": [4]}, "Of the rankers not given the truth, a leads"),
    ({"a": [3, 4], "b": [3, 4]}, "a and b share the lead, with a regret of 3.5"),
    ({"a": [1, None], "b": [3, 4]}, "b has a regret of 3.5 against the quality ranker."),
    ({"quality": [0]}, "quality has a regret of 0.0"),
    ({"a": [None]}, "No ranker has finished its runs."),
]


@pytest.mark.parametrize(("regrets", "words"), CASES)
def test_the_finding_says_who_leads_by_how_much_and_how_clearly(results_of, regrets, words):
    assert words in results_of(regrets).findings["made-up"]


@pytest.mark.parametrize(
    ("world", "comparator"), [({"comparator": "myopic"}, "myopic"), ({"observe": "ids"}, "quality")]
)
def test_welfare_leads_with_ids_or_against_myopic(results_of, world, comparator):
    results = results_of({"b": [500, 500, 500], "a": [390, 400, 410]}, **world)
    finding = results.findings["made-up"]
    assert finding.startswith("a leads with a welfare of 0.600 a round, 0.100 (20%) more than b.")
    assert finding.endswith("0.075 to 0.125.")
    caption, _, header, *_ = results.to_markdown().splitlines()
    assert f"regret against the {comparator} ranker" in caption
    assert header.split("|")[2].strip() == "Welfare"
    assert results.plot().axes[0].get_ylabel() == "Welfare"


@pytest.mark.parametrize(
    ("others", "observe", "is_said"),
    [
        ({"mf": [60, 60, 60]}, "ids", True),
        ({"mf": [20, 45, 60]}, "ids", True),
        ({"mf": [39, 40, 41]}, "ids", False),
        ({"mf": [60]}, "ids", True),
        ({"mf": [40]}, "ids", False),
        ({"mf": [60, 60, 60], "mine": [39, 40, 41]}, "ids", False),
        ({"mf": [60, 60, 60], "qp": [39, 40, 41]}, "both", True),
        ({"mf": [60, 60, 60], "popularity": [9, 9, 9], "quality": [0, 0, 0]}, "ids", True),
        ({"popularity": [60, 60, 60], "mf": [1, None, 1]}, "ids", False),
    ],
)
def test_it_says_when_no_recommender_clearly_beats_the_bandit(results_of, others, observe, is_said):
    results = results_of({"bandit": [50] * len(others["mf"]), **others}, observe=observe)
    finding = results.findings["made-up"]
    assert ("No recommender clearly beats bandit, a bandit that ignores" in finding) == is_said
    assert "history" not in finding


@pytest.mark.parametrize("history", ["random", "ratings"])
def test_it_suggests_a_warm_start_where_there_are_ratings_unused(history, tmp_path, monkeypatch):
    class Idle(Recommender):
        def fit(self, log):
            pass

        def score(self, user):
            return np.zeros(self.problem.n_items)

    monkeypatch.setattr(Results, "write_report", lambda *_, **__: None)
    user, item = np.nonzero(np.random.default_rng(0).random((30, 12)) < 0.5)
    table = pd.DataFrame({"user": user, "item": item, "rating": 1 + (user + item) % 5})
    options = {"observe": "ids", "history": history, "horizon": 5, "seeds": 2, "progress": False}
    benchmark({"ts": ItemThompsonRanker, "idle": Idle}, ratings=table, out=tmp_path, **options)
    [finding] = Results.load(tmp_path).findings.values()
    assert "No recommender clearly beats ts" in finding
    assert ('try history="ratings"' in finding) == (history == "random")
