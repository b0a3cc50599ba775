"""Who leads in a condition, by how much, and whether that is clear."""

from collections import Counter

from popbias_gym.benchmarking.metrics.columns import column
from popbias_gym.benchmarking.paired_runs import Group
from popbias_gym.data.messages import joined
from popbias_gym.reporting.formatting import decimals_for, format_number

_NAMES_LISTED = 3
# The classes of `item-thompson`, and of the baselines that are no recommenders either.
_BANDIT, _BASELINES = "ItemThompsonRanker", ("PopularityRanker", "RandomRanker")


def leading_metric(groups: list[Group]) -> str:
    """Regret where a ranker can hope to match the comparator and no more; otherwise welfare."""
    runs = (run for group in groups for run in group.runs)
    is_plain = all((run.comparator, run.observe) == ("quality", "features") for run in runs)
    return "regret" if is_plain else "welfare"


def comparator_name(groups: list[Group]) -> str:
    """Whom regret is against: `the quality ranker` or `the myopic ranker`."""
    names = dict.fromkeys(run.comparator for group in groups for run in group.runs)
    return f"the {' or '.join(names)} ranker" if names else "the comparator"


def ranked(groups: list[Group]) -> list[Group]:
    """Best first by the leading metric, and those without means last."""
    metric = leading_metric(groups)
    sign = 1 if metric == "regret" else -1
    return sorted(groups, key=lambda g: (0, sign * g.values(metric).mean()) if g.paired else (1, 0))


def contenders(groups: list[Group]) -> list[Group]:
    """The rankers with means, best first. Oracles count only if there is nobody else."""
    with_means = [group for group in ranked(groups) if group.paired]
    return [group for group in with_means if not group.is_oracle] or with_means


def decimals(groups: list[Group], metric: str) -> int:
    """A metric's usual decimals, or more where its means would show under two digits."""
    means = [abs(group.values(metric).mean()) for group in groups if group.paired]
    largest = max((mean for mean in means if mean > 1e-12), default=0)
    usual = column(metric).decimals
    if usual is None:
        return decimals_for(largest, 4)
    return max(usual, decimals_for(largest, 2)) if largest and usual else usual


def finding(groups: list[Group]) -> str:
    """A condition's result in a few sentences."""
    return " ".join([_lead(groups), *_unbeaten_bandit(groups)])


def _lead(groups: list[Group]) -> str:
    ranking = contenders(groups)
    if not ranking:
        return "No ranker has finished its runs."
    metric, (best, *others) = leading_metric(groups), ranking
    places = decimals(groups, metric)
    value = format_number(best.values(metric).mean(), places)
    if metric == "regret":
        score = f"a regret of {value} against {comparator_name(groups)}"
    else:
        score = f"a welfare of {value} a round"
    if not others:
        return f"{best.ranker} has {score}."

    # Signed so that more is a larger lead.
    leads = [g.minus(best, metric) if metric == "regret" else best.minus(g, metric) for g in others]
    lead, rival = leads[0], others[0]
    scope = "Of the rankers not given the truth, " * any(
        group.is_oracle and group.paired for group in groups if not best.is_oracle
    )
    if lead.mean == 0:
        return f"{scope}{best.ranker} and {rival.ranker} share the lead, with {score}."
    places = max(places, decimals_for(lead.mean, 1))
    gap = format_number(lead.mean, places)
    if min(best.values(metric).mean(), base := rival.values(metric).mean()) > 0:
        gap += f" ({lead.mean / base:.{decimals_for(100 * lead.mean / base, 2)}%})"
    opening = (
        f"{scope}{best.ranker} leads with {score}, {gap} "
        f"{'less' if metric == 'regret' else 'more'} than {rival.ranker}."
    )
    if len(best.paired) < 2:
        return f"{opening} One seed cannot show whether that lead is clear."
    seeds = f"over {len(best.paired):,} paired seeds"
    interval = (
        f"{seeds}, its 95% interval is "
        f"{format_number(lead.low, places)} to {format_number(lead.high, places)}"
    )
    close = [group.ranker for group, own in zip(others, leads, strict=True) if not own.low > 0]
    if not close:
        return f"{opening} The lead is clear: {interval}."
    if close == [rival.ranker]:
        return f"{opening} The lead is not clear: {interval}."
    return f"{opening} The lead is not clear: {seeds}, {_names(close)} may be as good."


def _unbeaten_bandit(groups: list[Group]) -> list[str]:
    """What to say if knowing who the user is has bought no recommender anything."""
    ranking = [group for group in ranked(groups) if group.paired and not group.is_oracle]
    bandit = next((group for group in ranking if group.paired[0].kind == _BANDIT), None)
    recommenders = list(filter(_is_recommender, ranking))
    if bandit is None or not recommenders:
        return []
    gains = [group.minus(bandit, "welfare") for group in recommenders]
    # One seed gives no interval, and the finding has said so already.
    if any((gain.low if len(bandit.paired) > 1 else gain.mean) > 0 for gain in gains):
        return []
    found = [f"No recommender clearly beats {bandit.ranker}, a bandit that ignores the user."]
    record = bandit.record
    if "ratings" in record.inputs and record.settings.get("history") != "ratings":
        found.append(
            'To let them learn tastes from the file first, try history="ratings" '
            "(--history ratings). That flatters them, as the same rows made the world's tastes."
        )
    return found


def _is_recommender(group: Group) -> bool:
    """Where ids are all that is seen of a user, a ranker need not declare that it reads them."""
    run = group.paired[0]
    return run.needs_ids or (run.observe == "ids" and run.kind not in (_BANDIT, *_BASELINES))


def tally(conditions: list[list[Group]]) -> str:
    """Who leads in how many conditions, for a benchmark with too many to give each its sentence."""
    wins = Counter(ranking[0].ranker for ranking in map(contenders, conditions) if ranking)
    parts = [f"{ranker} in {count:,}" for ranker, count in wins.most_common()]
    leaders = f"the best mean is that of {', '.join(parts)}" if parts else "none has finished"
    return f"Of {len(conditions):,} settings, {leaders}. Each says below whether its lead is clear."


def _names(labels: list[str]) -> str:
    if len(labels) > _NAMES_LISTED + 1:
        labels = [*labels[:_NAMES_LISTED], f"{len(labels) - _NAMES_LISTED} others"]
    return joined(labels, "or")
