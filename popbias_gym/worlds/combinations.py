"""The rules that cannot go with some users or parameters, each refused with its reason."""

from popbias_gym import _checks
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.listed_users import ListedUsers
from popbias_gym.worlds.rules import Rules
from popbias_gym.worlds.users import SyntheticUsers, Users

_RELEASES = (
    'for known users who meet new items, use dynamics="releases" in place of item_lifetime '
    "(item_lifetime=math.inf turns off a scenario's own)"
)


def check_combination(
    rules: Rules, users: Users, increments: Increments, parameters: str, slate_size: int
) -> None:
    """Raise a `ValueError` if the parts of a world do not go together."""
    changed = rules._changed_rules()
    for name in ("observe", "repeats", "history"):
        if name in changed and users.count is None:
            raise ValueError(
                f"{name}={changed[name]!r} needs users who return, and this world's are endless; "
                + (_RELEASES if rules.item_lifetime else "set n_users too, such as n_users=1000")
            )
    if rules.history == "random":
        _checks.fits_in_memory("the history, users × slate_size,", (users.count or 0) * slate_size)
    if isinstance(users, ListedUsers) and rules.shows_features:
        raise ValueError(
            f"observe={rules.observe!r} cannot take effect, as a world made from scores has no "
            "features; drop it, or use World.from_arrays"
        )
    if parameters != "shared" or increments.own.ndim == 2:
        cause = f"parameters={parameters!r}" if parameters != "shared" else "increments by position"
        for name in changed:
            if name not in ("observe", "intercept"):
                raise ValueError(
                    f"{name} cannot be combined with {cause}, as it needs one score for each item "
                    "at every position; drop one of them"
                )
    if rules.item_lifetime and not (isinstance(users, SyntheticUsers) and users.count is None):
        raise ValueError(
            "item_lifetime needs a way to draw new items, and this world's users have tastes for "
            f"its present items alone; {_RELEASES}; for endless users, use trending without n_users"
        )
    varying = increments.noise or (increments.schedule != 1).any()
    if rules.popularity_half_life and increments.growth == "log" and varying:
        raise ValueError(
            "popularity_half_life fades the count under the logarithm, where increment_noise and "
            'increment_schedule have no place; drop them, or use popularity_growth="linear"'
        )
