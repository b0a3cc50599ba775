"""Under every correction and chain of them, a recommender runs as its author wrote it."""

import itertools
import random

import numpy as np
import pytest

from agents import FPC, DScale, FairCo, XQuad
from popbias_gym import Recommender, make_world
from popbias_gym.ranking.episode import run_episode

CORRECTIONS = (DScale, FPC, FairCo, XQuad)
CHAINS = [chain for size in (1, 2, 3, 4) for chain in itertools.combinations(CORRECTIONS, size)]
CHAINS += [chain[::-1] for chain in CHAINS if len(chain) in (2, 4)]
WORLD = make_world(
    scenario="returning", n_users=5, n_items=24, slate_size=3, intercept=-2, horizon=40
)
ODD = np.arange(24) % 2 == 1

pytestmark = [
    pytest.mark.parametrize("chain", CHAINS, ids=lambda c: "+".join(k.__name__ for k in c)),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


class Rates(Recommender):
    refit_every = 5

    def fit(self, log):
        self.rates = (log.selection_counts + 1) / (np.bincount(log.item, minlength=24) + 2)

    def score(self, user):
        return self.rates


def played(chain, ranker):
    for correction in chain:
        ranker = correction(ranker)
    return run_episode(ranker, WORLD, 0), ranker


@pytest.mark.parametrize(
    "exclude",
    [
        lambda rates: np.where(ODD, rates, -np.inf),
        lambda rates: np.where(ODD, 50 * rates - 20, -np.inf),
        lambda rates: np.ma.array(rates, mask=~ODD),
    ],
    ids=["probabilities", "any scale", "masked"],
)
def test_an_excluded_item_comes_after_all_others(chain, exclude):
    class Excluding(Rates):
        def score(self, user):
            return exclude(self.rates)

    episode, _ = played(chain, Excluding())
    history, used = episode.history, np.zeros((5, 24), bool)
    used[history.user[history.selected], history.item[history.selected]] = True
    for user, slate, selected in zip(episode.user, episode.slate, episode.selected, strict=True):
        n_left = np.count_nonzero(ODD & ~used[user])
        assert ODD[slate[:n_left]].all()
        used[user, slate[selected]] = True


def test_an_item_of_infinite_score_comes_first(chain):
    class Pinning(Rates):
        def choose_slate(self, scores, context):
            slate = super().choose_slate(scores, context)
            assert slate[0] == 7 or not context.available[7]
            return slate

        def score(self, user):
            return np.where(np.arange(24) == 7, np.inf, self.rates)

    assert (played(chain, Pinning())[0].slate[:, 0] == 7).any()


def test_every_hook_is_called_as_it_is_without_a_correction(chain):
    class Hooked(Rates):
        def reset(self, problem, rng):
            self.calls, self.refit_every, self.note = ["reset"], 4, "Set in reset"

        def warm_start(self, history):
            self.calls.append("warm_start")

        def fit(self, log):
            super().fit(log)
            self.calls.append("fit")
            self.refit_every += 1

        def choose_slate(self, scores, context):
            self.calls.append("choose_slate")
            return super().choose_slate(np.where(ODD, scores, -np.inf), context)

        def update_round(self, context, slate, selected):
            self.calls.append("update_round")

    plain, corrected = Hooked(), Hooked()
    played((), plain)
    episode, outermost = played(chain, corrected)
    assert corrected.calls == plain.calls
    assert ODD[episode.slate[:10]].all()
    assert outermost.note == "Set in reset"


def test_nothing_that_fit_does_to_the_log_reaches_a_correction(chain):
    class Scribbling(Rates):
        def fit(self, log):
            super().fit(log)
            log.selection_counts[:] = random.sample(range(24), 24)
            log.selections.data[:] = 0
            # Torch and Numba write to an array whatever its flags say.
            log.examination.setflags(write=True)
            log.examination[:] = 0

    assert (played(chain, Scribbling())[0].slate == played(chain, Rates())[0].slate).all()
