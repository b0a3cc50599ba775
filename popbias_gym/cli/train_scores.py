"""The world of `popbias train`, and the scores that it prints at the end."""

from pathlib import Path
from typing import Any

from popbias_gym.benchmarking.benchmark import benchmark
from popbias_gym.benchmarking.compatibility import refusals
from popbias_gym.benchmarking.conditions import Condition
from popbias_gym.benchmarking.defaults import ratings_defaults
from popbias_gym.benchmarking.ranker_factories import ranker_factories
from popbias_gym.benchmarking.summary_table import table
from popbias_gym.cli.console import print_table, say
from popbias_gym.data.messages import counted
from popbias_gym.dynamics.arguments import is_argument

_FIRST_SEED = 1000


class TrainingWorld:
    """The very world that `popbias benchmark` makes of the same options, checked at once.

    Attributes:
        env_keywords: Those that make it in an env.
    """

    def __init__(self, keywords: dict[str, Any]) -> None:
        is_resampled = bool(keywords.get("resample_world"))
        fixed = {} if is_resampled or "world" in keywords else {"world_seed": 0}
        self._keywords: dict[str, Any] = fixed | keywords
        self._condition = Condition(self._keywords, {}, [keywords.get("observe")])
        own = {name: value for name, value in self._keywords.items() if not is_argument(name)}
        self.env_keywords = own | ratings_defaults(own, [keywords.get("observe")])
        if len(own) < len(self._keywords):
            self.env_keywords["dynamics"] = self._condition.dynamics

    def print_scores(self, label: str, model: Path, episodes: int) -> bool:
        """Benchmark a model beside `random` and the oracles that can run. False if a run failed."""
        names = ["planner", "myopic", "click-myopic", "random"]
        if self._condition.play["reward"] != "click":
            names.remove("click-myopic")
        able = [
            one.label for one in ranker_factories(names) if not refusals(one, [self._condition])
        ]
        rankers = {label: f"sb3:{model}", **{name: name for name in able}}
        results = benchmark(rankers, seeds=episodes, first_seed=_FIRST_SEED, **self._keywords)
        summary = table(results._groups(), ["welfare", "click_rate"])
        rows = [[group.ranker, *welfare, clicks] for group, (welfare, (clicks, _)) in summary.rows]
        say(f"\nOn {counted(episodes, 'new episode')}:")
        print_table(["Ranker", summary.headings[0], "± 95%", summary.headings[1]], rows)
        return not len(results.failures)
