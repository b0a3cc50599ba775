"""The name, heading and meaning of each built-in metric."""

from typing import NamedTuple


class Column(NamedTuple):
    """How tables show a metric. With `decimals` of None, the values' size decides."""

    heading: str
    decimals: int | None
    meaning: str


USER_GROUPS = ("niche", "middle", "mainstream")

METRICS = {
    "regret": Column(
        "Regret", 1, "Expected utility lost against the comparator, summed over all rounds."
    ),
    "regret_first_half": Column("1st half", 1, "The regret of the first half of the rounds."),
    "regret_second_half": Column(
        "2nd half", 1, "The regret of the second half of the rounds; small once learned."
    ),
    "welfare": Column(
        "Welfare", 3, "Users' expected utility from the slate shown, as a mean for a round."
    ),
    "click_rate": Column("Click rate", 3, "The share of rounds with at least one selection."),
    "gini": Column(
        "Gini", 3, "Inequality of selections over items: 0 if even, near 1 if one item has all."
    ),
    "coverage": Column("Coverage", 3, "The share of items selected at least once."),
    "mean_reward": Column("Reward", 3, "The env's reward, as a mean for a round."),
    "repaired": Column(
        "Repaired", 3, "The share of slates in which a repeated or unavailable item was replaced."
    ),
    "selections": Column("Selections", 0, "The number of selections."),
    "exposure_gini": Column(
        "Exposure Gini", 3, "Inequality of showings over items, each weighted by its examination."
    ),
    "arp": Column(
        "ARP", 1, "Average recommendation popularity: the selections that a shown item had so far."
    ),
    "aplt": Column(
        "APLT", 3, "The share of shown items from the long tail, beyond 80% of all selections."
    ),
    "popularity_lift": Column(
        "Popularity lift",
        3,
        "How much more popular users' slates are than their histories; 1 is twice as popular.",
    ),
    "upd": Column(
        "UPD",
        3,
        "User popularity deviation: how far the mix of head, middle and tail items in a user's "
        "slates is from that in their history, from 0 to 1.",
    ),
    "homogenisation": Column(
        "Homogenisation",
        3,
        "The overlap between two users' selections, less the overlap under the comparator.",
    ),
    "quality_success": Column(
        "Quality-success", 3, "The rank correlation of items' quality and their selections."
    ),
    "welfare_niche": Column(
        "Niche welfare", 3, "Welfare of the fifth of users with the least popular tastes."
    ),
    "welfare_middle": Column("Middle welfare", 3, "Welfare of the middle three fifths of users."),
    "welfare_mainstream": Column(
        "Mainstream welfare", 3, "Welfare of the fifth of users with the most popular tastes."
    ),
    "ndcg": Column(
        "NDCG", 3, "The slate's discounted true quality, as a share of the best possible."
    ),
    "aclt": Column("ACLT", 2, "The mean number of items from the long tail in a slate."),
}

# Released programs may have metrics of their own by these names, which then take their place.
LATER_METRICS = ("ndcg", "aclt")
# Likewise for what the built-in dynamics measure.
LATER_MEASUREMENTS = (
    *("creators_remaining", "users_remaining", "boredom", "taste_drift"),
    *("items_released", "users_joined"),
)

# Each curve, with the label of its axis. One that is not "so far" is of the moment, or a mean
# since the point before.
CURVES = {
    "regret": "Regret so far",
    "welfare": "Welfare",
    "click_rate": "Click rate",
    "gini": "Gini of selections so far",
    "repaired": "Share of slates repaired",
    "coverage": "Coverage so far",
    "selections": "Selections so far",
    "exposure_gini": "Gini of exposure so far",
    "arp": "Average recommendation popularity",
    "aplt": "Share of shown items from the tail",
    "popularity_lift": "Popularity lift so far",
    "upd": "User popularity deviation so far",
    "homogenisation": "Homogenisation so far",
    "quality_success": "Quality-success correlation so far",
    "popularity_of_best": "Popularity of the best items",
    "popularity_of_top": "Popularity of the most selected items",
}
WINDOW_MEANS = ("welfare", "click_rate", "repaired", "arp", "aplt")

# What is measured apart for each of `USER_GROUPS`.
GROUP_METRICS = ("users", "rounds", *(name for name in CURVES if name in METRICS))


def column(metric: str) -> Column:
    """A built-in metric's column, or one for a user's own."""
    return METRICS.get(metric) or Column(metric, None, "A metric or a measurement of your own.")
