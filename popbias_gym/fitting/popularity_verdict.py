"""Whether popularity sways users, or the log cannot tell it from a season or from trends."""

import math
from enum import Enum
from typing import Literal, NamedTuple

import numpy as np

from popbias_gym.fitting.diagnostics import is_sorted_by_count
from popbias_gym.fitting.explanations import BothFit, Explanations, likeliest_popularity
from popbias_gym.fitting.exposure_test import ScoreTests
from popbias_gym.fitting.popularity_curve import PopularityCurve
from popbias_gym.fitting.popularity_search import Estimate, shows_popularity
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.profile_likelihood import Z

Word = Literal["found", "not found", "unclear"]

# In nats, what popularity must add to the log-likelihood: alone, and beside a season and trends.
_ALONE, _BESIDE = 4.0, 3.0
# In standard errors: what each test must show.
_BY_EXPOSURE, _BY_CONTROL, _BY_LUCK = 2.0, 2.5, 3.5
# A ranker follows trends if that test reaches this share of exposure's, within these bounds.
_FORESIGHT_SHARE, _FORESIGHT_BOUNDS = 0.6, (1.9, 2.9)
# Popularity is ruled out if a popular item can be shown to gain less than this, in log-odds.
_NEGLIGIBLE = 0.4

_EXPERIMENT = (
    "To find out, hide the counts from a random share of users and log them as a market without "
    "popularity, or promote items chosen at random for a while."
)


class Ground(Enum):
    """Why a verdict was reached: the verdict itself, and what to say. `{}` is the effect."""

    CONTROL = "found", "Popularity sways users: {}. The market that showed no counts confirms it."
    LUCK = (
        "found",
        "Popularity sways users: {}. Markets followed their own counts, which users who were split "
        "among them at random would not otherwise do.",
    )
    EXPOSURE = (
        "found",
        "Popularity sways users: {}. Items gained appeal after they were shown more, which neither "
        "a season nor trends of their own explain.",
    )
    COUNTS = "found", "Popularity sways users, if items have no trends of their own: {}."
    NO_RISE = (
        "not found",
        "No popularity bias was found: selections do not rise detectably with counts.",
    )
    EXPLAINED = (
        "not found",
        "No popularity bias was found. Selections rise with counts, but a change over time "
        "accounts for that.",
    )
    SWITCHED_OFF = "not found", "Popularity bias was not looked for, as it was switched off."
    NO_COUNTS = (
        "unclear",
        "The log cannot tell whether popularity sways users, as no item is ever shown with a count "
        "above 0. Log more rounds with counts.",
    )
    SORTED = (
        "unclear",
        "The log cannot tell popularity from position, as its slates are always sorted by count. "
        "To find out, log some rounds in a shuffled order.",
    )
    # Free item effects leave no rise, but the posterior, which pools them, has popularity.
    LOCKED_IN = (
        "unclear",
        "The log cannot tell whether popularity sways users. Items with high counts did better "
        f"almost from the start, which may be their quality or those counts. {_EXPERIMENT}",
    )
    FORESIGHT = (
        "unclear",
        "The log cannot tell whether popularity sways users. The logged ranker showed items more "
        f"when they did well, so their own trends would look the same. {_EXPERIMENT}",
    )
    CONFOUNDED = (
        "unclear",
        "The log cannot tell whether popularity sways users. Selections rise with counts, but a "
        f"season or items' own trends would look the same. {_EXPERIMENT}",
    )


class PopularityFinding(NamedTuple):
    """A verdict's ground, and popularity as the tests found it beside a season and trends."""

    ground: Ground
    model: Model

    @property
    def verdict(self) -> Word:
        return self.ground.value[0]

    @property
    def has_rival(self) -> bool:
        """Whether a season or trends explain the log as well as popularity does."""
        return self.ground in (Ground.FORESIGHT, Ground.CONFOUNDED)

    def sentence(self, model: Model, curve: PopularityCurve | None) -> str:
        """`curve` is that of the fit's own `model`."""
        if self.verdict != "found" or curve is None:
            return self.ground.value[1]
        sentence = self.ground.value[1].format(curve.effect())
        if self.fades_unlike(model):
            sentence += " The effect fades, so fit again with popularity_half_life='fit'."
        return sentence

    def fades_unlike(self, model: Model) -> bool:
        """Whether popularity was found to fade, and `model` was told that it lasts."""
        lasts = model.design.options.half_life.length == math.inf
        return self.verdict == "found" and lasts and math.isfinite(self.model.half_life)


def judge(explanations: Explanations, estimate: Estimate) -> PopularityFinding:
    """`estimate` is the fit's own."""
    solver, popular, gain, timed, rival, *_ = explanations
    timeline, log = timed.timeline, timed.log
    if not solver.design.options.popularity:
        return PopularityFinding(Ground.SWITCHED_OFF, popular)
    if not log.counts.any():
        return PopularityFinding(Ground.NO_COUNTS, popular)
    if is_sorted_by_count(log):
        return PopularityFinding(Ground.SORTED, popular)

    if (
        rival.trends is None
        and log.shows_counts.all()
        and timed is solver
        and shows_popularity(estimate)
    ):
        return PopularityFinding(Ground.COUNTS, popular)
    found = _beside_the_rival(explanations)
    if found.verdict == "found":
        return found
    if gain < _ALONE and not shows_popularity(estimate):
        return PopularityFinding(Ground.NO_RISE, popular)
    apparent = ScoreTests(
        timeline, popular, timed.log_odds(rival.weights), rival.trends
    ).of_counts()
    size = np.quantile(popular.popularity(timeline), 0.9)
    # Item effects absorb early luck, which pulls the score down, so one below 0 counts as 0.
    is_ruled_out = (max(apparent.observed, 0) + Z) * size < _NEGLIGIBLE * apparent.expected
    if is_ruled_out and not shows_popularity(estimate):
        return PopularityFinding(Ground.EXPLAINED, popular)
    return found


def _beside_the_rival(explanations: Explanations) -> PopularityFinding:
    """Whether popularity survives a season and trends; the verdict is unclear if it does not."""
    timed, rival = explanations.timed, explanations.rival
    timeline, log_odds = timed.timeline, timed.log_odds(rival.weights)
    trends, has_control = rival.trends, not timeline.log.shows_counts.all()
    solver = timed.following(trends, np.zeros(len(log_odds)))
    model, top = likeliest_popularity(solver)
    if not model.increment:
        return PopularityFinding(Ground.CONFOUNDED, model)
    if has_control:
        tests = ScoreTests(timeline, model, log_odds, trends)
        if tests.of_control().observed > _BY_CONTROL:
            return PopularityFinding(Ground.CONTROL, model)
        if tests.of_luck().observed > _BY_LUCK:
            return PopularityFinding(Ground.LUCK, model)
    if rival.trends is None:
        is_clear = top - solver.without_popularity.objective > _ALONE
        return PopularityFinding(Ground.COUNTS if is_clear else Ground.CONFOUNDED, model)

    both = BothFit.of(timed, model.popularity(timeline))
    exposure = ScoreTests(timeline, model, log_odds, both.trends).of_exposure()
    gain = both.likelihood - explanations.rival_likelihood
    if gain < _BESIDE or exposure.observed < _BY_EXPOSURE:
        return PopularityFinding(Ground.CONFOUNDED, model)
    foresight = ScoreTests(timeline, model, both.log_odds, both.trends).of_foresight()
    bound = np.clip(_FORESIGHT_SHARE * exposure.observed, *_FORESIGHT_BOUNDS)
    ground = Ground.FORESIGHT if foresight.observed > bound else Ground.EXPOSURE
    return PopularityFinding(ground, model)
