"""Step the env by hand, with a most-popular policy: show the items that are selected most.

Run it with `python examples/gym_loop.py`.
"""

import gymnasium as gym
import numpy as np

import popbias_gym  # noqa: F401  (registers the env)

env = gym.make("PopularityBias-v0", scenario="confounded", horizon=2_000, render_mode="ansi")
observation, info = env.reset(seed=0)

utility = regret = 0.0
truncated = False
while not truncated:
    slate = np.argsort(-observation["selection_counts"], kind="stable")[:3]
    observation, reward, terminated, truncated, info = env.step(slate)
    utility += float(reward)
    regret += info["regret"]  # Expected utility lost against the quality ranker.

# The three items that happened to be shown first have taken every selection.
print(env.render())
print(f"Items ever selected: {np.count_nonzero(observation['selection_counts'])} of 50")
print(f"Utility: {utility:.1f}")
print(f"Regret: {regret:.1f}")
