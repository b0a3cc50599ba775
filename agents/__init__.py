"""The paper's rankers and better ones. `agents.sb3` holds all that needs torch."""

from agents.baselines import PopularityRanker, RandomRanker
from agents.dynamic import DynamicQPRanker, IdentifiabilityWarning, ThompsonRanker
from agents.item_thompson import ItemThompsonRanker
from agents.learning.estimates import Estimates
from agents.optimal import OptimalRanker
from agents.oracles import ClickMyopicRanker, MyopicRanker, QualityRanker
from agents.planning.planner import PlannerRanker
from agents.planning.planning_qp import PlanningQPRanker
from agents.qp import GreedyRanker, ObliviousRanker, QPRanker
from agents.qp_theory import QPTheoryRanker
from agents.recommenders.corrections import FPC, DScale, FairCo, XQuad
from agents.recommenders.ease import EASE
from agents.recommenders.libraries import Cornac, Implicit
from agents.recommenders.mf import IPSMF, MF
from agents.recommenders.mf_bayes import BayesianMF
from agents.recommenders.mf_qp import QPMF
from agents.recommenders.pd import PD
from popbias_gym import Context, Problem, Ranker, Recommender
from popbias_gym.reporting.intervals import Interval

__all__ = [
    "EASE",
    "FPC",
    "IPSMF",
    "MF",
    "PD",
    "QPMF",
    "BayesianMF",
    "ClickMyopicRanker",
    "Context",
    "Cornac",
    "DScale",
    "DynamicQPRanker",
    "Estimates",
    "FairCo",
    "GreedyRanker",
    "IdentifiabilityWarning",
    "Implicit",
    "Interval",
    "ItemThompsonRanker",
    "MyopicRanker",
    "ObliviousRanker",
    "OptimalRanker",
    "PlannerRanker",
    "PlanningQPRanker",
    "PopularityRanker",
    "Problem",
    "QPRanker",
    "QPTheoryRanker",
    "QualityRanker",
    "RandomRanker",
    "Ranker",
    "Recommender",
    "ThompsonRanker",
    "XQuad",
]
