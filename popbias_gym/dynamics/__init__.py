"""The model in plain NumPy, and ways in which users and items may change over time."""

from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.boredom import Boredom
from popbias_gym.dynamics.churn import Churn
from popbias_gym.dynamics.creators import Creators
from popbias_gym.dynamics.ecosystem import Ecosystem
from popbias_gym.dynamics.fatigue import Fatigue
from popbias_gym.dynamics.releases import Releases
from popbias_gym.dynamics.retention import Retention
from popbias_gym.dynamics.taste_drift import TasteDrift

__all__ = [
    "Boredom",
    "Churn",
    "Creators",
    "Dynamics",
    "Ecosystem",
    "Fatigue",
    "Releases",
    "Retention",
    "TasteDrift",
    "User",
]
