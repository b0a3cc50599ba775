"""All that was learned from a log, as a source of worlds. `Fit` and `what_if` both draw on it."""

from functools import cached_property

import numpy as np
from scipy import special

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.fitted_world import FittedWorld
from popbias_gym.fitting.offers import Offers
from popbias_gym.fitting.options import Options
from popbias_gym.fitting.personalisation import looks_personalised
from popbias_gym.fitting.posterior import FitPosterior
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.tastes import TasteFactors, selected_tastes
from popbias_gym.fitting.timeline import Timeline
from popbias_gym.fitting.unshown_features import UnshownFeatures

# Episodes and rankers are given the same small seeds, and must not share this stream.
_POSTERIOR_STREAM = 0x64726177
# Up to this share of rounds may be personalised for users who are not known, at little cost.
_FEW_ANONYMOUS = 0.1


class FittedModel:
    """The posterior under each explanation of a log: the fit's own, and then any rival's.

    Args:
        model: The maximum-likelihood fit.
        rival: A fit without popularity, if the log cannot tell that from `model`.
        rival_lead: Its lead in log-likelihood, with parameters paid for.

    Attributes:
        facts: The first sentences of each world's summary; set them before drawing one.
        shares: The weight of each explanation in an estimate, shape (explanations,).
    """

    def __init__(
        self,
        timeline: Timeline,
        offers: Offers,
        asked: Options,
        model: Model,
        rival: Model | None,
        rival_lead: float,
    ) -> None:
        self.timeline, self.offers, self.asked, self.model = timeline, offers, asked, model
        self._rival = rival
        self.facts: list[str] = []
        # The lead is halved, as each explanation is only one of a family that fits about as well.
        share = special.expit(rival_lead / 2)
        self.shares = np.ones(1) if rival is None else np.array([1 - share, share])

    @cached_property
    def posterior(self) -> FitPosterior:
        """Under the fit's own explanation."""
        return FitPosterior(self.timeline, self.model, self.asked, self._selected_tastes)

    @cached_property
    def centre(self) -> FittedWorld:
        """The likeliest world under that."""
        return self._world(self.posterior, self.posterior.centre, np.random.default_rng(0))

    def draw(self, seed: int, explanation: int = 0) -> FittedWorld:
        """A world from the posterior under one explanation."""
        rng = np.random.default_rng([seed, _POSTERIOR_STREAM])
        posterior = self._rival_posterior if explanation else self.posterior
        return self._world(posterior, posterior.draw(rng), rng)

    def with_good_items(self, fractions: FloatArray) -> FittedWorld:
        """`centre`, with each item moved by its fraction towards the best that the log allows."""
        model = self.posterior.given_good_items(fractions)
        return self._world(self.posterior, model, np.random.default_rng(0))

    @cached_property
    def hides_tastes(self) -> bool:
        """Whether slates look personalised, and no ids tell for whom."""
        if self.model.design.targeting is None:
            return self._looks_personalised
        anonymous = np.flatnonzero(self.timeline.log.users < 0)
        are_many = len(anonymous) > _FEW_ANONYMOUS * self.timeline.log.n_rounds
        return are_many and looks_personalised(self.timeline, anonymous)

    @cached_property
    def unshown(self) -> UnshownFeatures:
        design, log = self.model.design, self.timeline.log
        appeal = np.zeros(len(design.scale))
        appeal[: len(design.options.features)] = self.model.weights[design.features]
        is_personalised = log.features.size > 0 and self._looks_personalised
        return UnshownFeatures(log, appeal / design.scale, is_personalised)

    @cached_property
    def _looks_personalised(self) -> bool:
        return looks_personalised(self.timeline)

    @cached_property
    def _rival_posterior(self) -> FitPosterior:
        assert self._rival is not None
        return FitPosterior(
            self.timeline, self._rival, self.asked, self._selected_tastes, has_popularity=False
        )

    @cached_property
    def _selected_tastes(self) -> TasteFactors:
        log, model = self.timeline.log, self.model
        if self.asked.tastes is False or not log.user_ids:
            return TasteFactors.none(log)
        log_odds = model.design.log_odds(log, *model.dispositions(self.timeline))
        return selected_tastes(log, log_odds, forced=bool(self.asked.tastes))

    def _world(
        self, posterior: FitPosterior, model: Model, rng: np.random.Generator
    ) -> FittedWorld:
        return FittedWorld(posterior, model, self.unshown, rng, self.facts)
