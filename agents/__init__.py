"""The paper's rankers and better ones. `agents.sb3` holds all that needs torch."""

from agents.baselines import PopularityRanker, QualityRanker, RandomRanker
from popbias_gym import Context, Problem, Ranker

__all__ = ["Context", "PopularityRanker", "Problem", "QualityRanker", "RandomRanker", "Ranker"]
