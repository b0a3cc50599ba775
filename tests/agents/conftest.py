import pytest

from popbias_gym import Context


@pytest.fixture(scope="session")
def play():
    """Run `rank` and `update` from an observation; give the rounds and the last observation."""

    def run(ranker, env, observation, rounds):
        played = []
        for _ in range(rounds):
            context = Context.from_observation(observation)
            observation, *_, info = env.step(ranker.rank(context))
            selection = int(observation["selection"])
            none = selection == len(context.selection_counts)
            ranker.update(context, observation["slate"], None if none else selection)
            played.append((context, observation["slate"], info))
        return played, observation

    return run
