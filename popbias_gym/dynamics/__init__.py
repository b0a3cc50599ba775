"""The model in plain NumPy, and five ways in which users and items may change over time."""

from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.boredom import Boredom
from popbias_gym.dynamics.churn import Churn
from popbias_gym.dynamics.creators import Creators
from popbias_gym.dynamics.releases import Releases
from popbias_gym.dynamics.taste_drift import TasteDrift

__all__ = ["Boredom", "Churn", "Creators", "Dynamics", "Releases", "TasteDrift", "User"]
