"""The tasks of the suite: scenarios that each need a skill."""

from typing import Literal, NamedTuple

TaskName = Literal[
    "confounded",
    "low_diversity",
    "misspecified",
    "returning",
    "trending",
    "ecosystem",
    "fatigue",
    "retention",
]


class Task(NamedTuple):
    """A scenario, played for its own horizon.

    Attributes:
        skill: What a ranker must be able to do, in a few words.
        has_it: A built-in ranker with the skill; `lacks_it` is one that differs little, without it.
    """

    skill: str
    has_it: str | None = None
    lacks_it: str | None = None


TASKS = {
    "confounded": Task("telling quality from popularity", "dynamic-qp", "oblivious"),
    "low_diversity": Task("exploring", "dynamic-qp", "greedy"),
    "misspecified": Task("bearing a wrong model"),
    "returning": Task("learning tastes from ids", "mf-qp", "item-thompson"),
    "trending": Task("investing in popularity", "planner", "myopic"),
    "ecosystem": Task("keeping creators", "planner", "myopic"),
    "fatigue": Task("not wearing users out", "planner", "myopic"),
    "retention": Task("keeping users, when the reward is clicks", "myopic", "click-myopic"),
}
