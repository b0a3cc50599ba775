"""What makes two scores comparable. A change here, or to a task, needs a new `VERSION`."""

from popbias_gym.worlds.tasks import TASKS

VERSION = 1

# As in the env, a repeated or unavailable item is replaced. The card says when that has happened.
RULES = {"on_duplicate": "repair"}

# In the online track a ranker starts each episode knowing nothing. Each seed has its own world.
ONLINE = "online"
SEEDS = range(1000, 1020)

# In the trained track an agent is trained anew in each world, and then plays episodes of it.
TRAINED = "trained"
WORLD_SEEDS = range(1000, 1003)
STEPS = 50_000
# Far from the seeds that a training is given, to which vector envs add their own index.
EPISODE_SEEDS = range(1_000_000, 1_000_003)

USUAL_TASKS = {ONLINE: tuple(TASKS), TRAINED: ("trending", "ecosystem", "fatigue", "retention")}
