"""Sentences that say what was played for an answer."""

from popbias_gym.counterfactuals.stage import Stage, compared_rounds
from popbias_gym.data.messages import counted
from popbias_gym.fitting.fitted_model import FittedModel


def answer_notes(fitted: FittedModel, stage: Stage, n_worlds: int, episodes: int) -> list[str]:
    """`Answer.notes`. `stage` is that of the likeliest world."""
    log, offers, size = fitted.timeline.log, fitted.offers, stage.world.slate_size
    is_conditional = fitted.model.design.conditional
    notes = [
        (
            True,
            f"Each ranker played {counted(len(stage.rounds), 'round')} in each of {n_worlds} "
            f"worlds drawn from the posterior{', twice if it learns' * (episodes > 1)}. Each round "
            "kept its user, time and positions. The ranker was told nothing else of the log.",
        ),
        (len(stage.markets) > 1, "A ranker starts afresh in each market."),
        (not compared_rounds(log).all(), "The markets without popularity are left out."),
        (
            len(offers.turns),
            f"The log shows that {counted(len(set(offers.items.tolist())), 'item')} could not be "
            "had at times. Rankers met only the items on offer.",
        ),
        (
            fitted.timeline.withholds_selected,
            "As in the log, what a user had selected was no longer on offer to them.",
        ),
        (
            offers.n_dropped,
            f"The logged ranker seems to have given up on {counted(offers.n_dropped, 'item')} "
            "that did poorly. Those are taken to have stayed on offer.",
        ),
        (
            log.sizes.min() < size,
            f"A ranker chooses {counted(size, 'item')}, and a shorter round shows the first ones.",
        ),
        (
            log.sizes.max() > size,
            f"A ranker chooses {counted(size, 'item')}, the median in the log. A longer round "
            "keeps logged items in its further positions.",
        ),
        (
            fitted.unshown.vary,
            "Items that a round did not show take their features from other rounds"
            + (
                ", weighted to undo the logged ranker's choice."
                if fitted.unshown.are_targeted
                else "."
            ),
        ),
        (
            fitted.timeline.initial_counts().any(),
            "Items start with the counts that they had when first shown.",
        ),
        (
            is_conditional,
            "The log has only rounds with a selection, so each is repeated for those that it "
            "stands for. Compare the click rates with each other, and not with a real one.",
        ),
        (
            log.propensities is not None,
            "Estimates from propensities need the rounds without a selection too."
            if is_conditional
            else "Estimates from propensities are given for a ranker that does not learn.",
        ),
    ]
    return [*(sentence for applies, sentence in notes if applies), *fitted.centre.assumptions()]
