"""Training with Stable-Baselines3, and its models as rankers. Needs the `rl` extra."""

try:
    import stable_baselines3  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"agents.sb3 needs {error.name}, which comes with the rl extra: "
        'pip install "popbias-gym[rl]"',
        name=error.name,
    ) from error

from agents.sb3.beliefs import Beliefs
from agents.sb3.callback import WelfareCallback
from agents.sb3.planner import SlatePlanner
from agents.sb3.policy import SlatePolicy
from agents.sb3.ranker import SB3Ranker
from agents.sb3.reinforce import TopKReinforce
from agents.sb3.score_policy import ScorePolicy
from agents.sb3.slateq import SlateQ
from agents.sb3.vec_env import PopularityBiasVecEnv

__all__ = [
    "Beliefs",
    "PopularityBiasVecEnv",
    "SB3Ranker",
    "ScorePolicy",
    "SlatePlanner",
    "SlatePolicy",
    "SlateQ",
    "TopKReinforce",
    "WelfareCallback",
]
