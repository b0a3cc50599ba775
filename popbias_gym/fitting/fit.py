"""`popbias_gym.fit`."""

from collections.abc import Collection, Sequence

from popbias_gym.data.columns import ColumnMapping
from popbias_gym.data.messages import DataError, how_to_map, warn
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.data.table import Source
from popbias_gym.fitting.estimate_tables import tabulate
from popbias_gym.fitting.explanations import explain
from popbias_gym.fitting.fitted_model import FittedModel
from popbias_gym.fitting.half_life import HalfLife
from popbias_gym.fitting.notes import notes
from popbias_gym.fitting.offers import Offers
from popbias_gym.fitting.options import ChoiceName, Growth, HalfLifeLike, Options, PositionBias
from popbias_gym.fitting.popularity_curve import PopularityCurve
from popbias_gym.fitting.popularity_search import search, shows_popularity
from popbias_gym.fitting.popularity_verdict import Ground, judge
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.result import Fit
from popbias_gym.fitting.tastes import targeting
from popbias_gym.fitting.timeline import Timeline


def fit(
    log: Source,
    features: Sequence[str] = (),
    *,
    choice: ChoiceName | None = None,
    popularity: bool = True,
    popularity_cap: bool = True,
    popularity_growth: Growth = "linear",
    popularity_half_life: HalfLifeLike = None,
    ageing: bool | None = None,
    time_effects: bool | None = None,
    item_trends: bool | None = None,
    tastes: bool | None = None,
    item_effects: bool = True,
    position_bias: PositionBias = True,
    cap_features: Sequence[str] = (),
    l2: float = 0.0,
    columns: ColumnMapping | None = None,
    markets_without_popularity: Collection[object] = (),
) -> Fit:
    """Fit a choice model to a slate log, and say whether popularity sways its users.

    A row's disposition is level + item effect + features·coefficients + min(α·count, cap), where
    the count is the item's earlier selections in the same market. Position bias adds to it under
    softmax choice (paper, Eq. 1), and is the log of examination in the position-based model.

    Args:
        log: A table or a file's path, with a row for each item shown: `round`, `item` and
            `selected`, and optionally `position`, `time`, `user`, `market`, `propensity` and
            `prior_selections` (the counts, for a log that does not start from none). MIND's and
            EB-NeRD's layouts are read too.
        features: The columns that add to quality. One of text gets a coefficient for each value.
        choice: "softmax", "position" or "cascade". By default "position" if any round has several
            selections, "cascade" if it clearly fits better than softmax, and "softmax" otherwise.
        popularity: Whether to fit α and the cap.
        popularity_cap: False lets popularity rise without limit.
        popularity_growth: "linear", or "log" for α·log(1 + count).
        popularity_half_life: After how long a selection counts for half; by default never. A
            number of rounds; a duration, such as "6h" or a `timedelta`; "50 units" of a numeric
            time column; or "fit" to estimate it, in the log's time if it has one and in rounds
            if not. "fit-rounds" always estimates it in rounds.
        ageing: Whether appeal depends on the time since an item was first shown. By default it
            does if the log shows a clear decline, which could otherwise pass for popularity.
        time_effects: Whether all items rise and fall together over time, as in a season. By default
            they do if the log clearly shows it. False also rules it out as a rival to popularity.
        item_trends: The same for trends of each item's own.
        tastes: Whether users differ in taste, which needs a `user` column. By default they do if
            what they were shown, or what they selected, clearly shows it.
        item_effects: Whether each item has an effect of its own.
        position_bias: "each" for a bias at each position, "log" for −decay·log(1 + rank), or
            False. True takes "each" up to 10 positions (25 in the position-based model), "log"
            above, and none without positions.
        cap_features: The columns on which the cap depends, as x_p does in the paper.
        l2: Takes l2 / 2 × the sum of the squared item effects and coefficients off the likelihood.
        columns: The log's own names, such as `{"round": "visit", "selected": "bought"}`.
        markets_without_popularity: The markets whose users were shown no counts.

    Warns:
        DataWarning: With each of the result's caveats, and whatever the reader had to assume.
    """
    options = Options(
        features=features,
        cap_features=cap_features,
        item_effects=item_effects,
        position_bias=position_bias,
        popularity=popularity,
        popularity_cap=popularity_cap,
        growth=popularity_growth,
        half_life=HalfLife.parse(popularity_half_life),
        choice=None if choice == "auto" else choice,
        ageing=ageing,
        time_effects=time_effects,
        item_trends=item_trends,
        tastes=tastes,
        l2=l2,
        columns=columns,
    )
    rounds = options.read(log, markets_without_popularity)
    _check_log(rounds, options)
    fitted = _fit(Timeline(rounds, options.half_life.clock_for(rounds)), options.encoded(rounds))
    for caveat in fitted.caveats:
        warn(rounds.name, caveat)
    return fitted


def _check_log(log: SlateLog, options: Options) -> None:
    if not log.is_selected.any():
        raise DataError(f"{log.name} has no selection; mark the selected rows with 1 or true")
    if log.is_selected.all():
        raise DataError(
            f"{log.name} has only selected rows; add a row for each item that was shown and "
            "not selected, under the same round"
        )
    if options.tastes and not log.user_ids:
        raise DataError(
            f"{log.name} has no users' ids, which tastes=True needs; add a user column, or pass "
            f"{how_to_map('user')}"
        )


def _fit(timeline: Timeline, options: Options) -> Fit:
    offers, targeted = Offers.of(timeline), None
    if options.tastes is not False:
        targeted = targeting(timeline, offers, forced=bool(options.tastes))
    explanations = explain(timeline, options, targeted)
    solver, lead = explanations.solver, explanations.rival_lead
    estimate = search(solver)
    model, finding = Model.at(estimate.best, solver), judge(explanations, estimate)
    is_likely = finding.verdict == "found" or (shows_popularity(estimate) and lead < 0)
    tables = tabulate(solver, estimate, is_likely)

    curve = None
    if finding.fades_unlike(model):
        fading = search(solver, only=finding.model.half_life)
        curve = PopularityCurve.of(timeline, Model.at(fading.best, solver), [fading])
    elif finding.verdict == "found" or (finding.has_rival and shows_popularity(estimate)):
        curve = PopularityCurve.of(timeline, model, tables.estimates)
    rival = explanations.rival if finding.has_rival else None
    fitted = FittedModel(timeline, offers, options, model, rival, lead)
    if finding.ground is Ground.NO_RISE and model.increment and fitted.posterior.centre.increment:
        finding = finding._replace(ground=Ground.LOCKED_IN)
    sentence, said = finding.sentence(model, curve), notes(timeline, model, options, is_likely)
    fitted.facts = [*said[:2], sentence, *timeline.log.reading, *tables.caveats]
    return Fit(fitted, tables, finding.verdict, sentence, said, curve)
