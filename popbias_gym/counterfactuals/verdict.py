"""The answer in a sentence."""

from collections.abc import Collection

import pandas as pd

from popbias_gym.reporting.formatting import decimals_for

LOGGED = "logged"


def percent(share: float, like: float) -> str:
    """A share as a number of percentage points, to the decimals that suit the share `like`."""
    return f"{100 * share:z.{min(decimals_for(100 * like, 3), 4)}f}"


def verdict(
    summary: pd.DataFrame,
    *,
    oracles: Collection[str],
    with_caveats: Collection[str],
    fault: str,
    is_assumed: bool,
) -> tuple[str | None, str]:
    """The ranker with the best clear lead over the logged one, if any, and the sentence.

    Args:
        oracles: The rankers that were given the truth, and so forecast nothing.
        with_caveats: Those whose results have a caveat.
        fault: Why no lead can be trusted; empty if one can.
        is_assumed: Whether the logged ranker's click rate is an assumption.
    """
    logged = summary.click_rate[summary.ranker == LOGGED].item()
    rivals = summary[~summary.ranker.isin([LOGGED, *oracles])].dropna(subset="click_rate")
    if rivals.empty:
        return None, "There is no forecast, as every ranker failed or was given the truth."
    anyone = "any of these rankers" if len(rivals) > 1 else repr(rivals.ranker.item())
    undecided = f"The log cannot tell whether {anyone} would have beaten the logged one"
    if fault:
        return None, f"{undecided}, as {fault}."
    if (leaders := rivals[rivals.gain_low > 0]).size:
        best = leaders.loc[leaders.gain.idxmax()]
        sentence = (
            f"Ranker {best.ranker!r} would have raised the click rate from "
            f"{'an assumed ' * is_assumed}"
            f"{percent(logged, logged)}% to {percent(best.click_rate, logged)}%, a gain of "
            f"{percent(best.gain_low, logged)} to {percent(best.gain_high, logged)} points, "
        )
        if best.welfare_gain_low > 0:
            sentence += "and raised welfare too"
        elif best.welfare_gain_high < 0:
            sentence += "but lowered welfare"
        else:
            sentence += "but the log cannot tell what it would have done to welfare"
    elif (leaders := rivals[rivals.welfare_gain_low > 0]).size:
        best = leaders.loc[leaders.welfare_gain.idxmax()]
        clicks = "a lower" if best.gain_high < 0 else "no clear change in the"
        sentence = f"Ranker {best.ranker!r} would have raised welfare, with {clicks} click rate"
    elif (rivals.gain_high < 0).all():
        return None, f"The logged ranker had a higher click rate than {anyone} would have had."
    else:
        return None, f"{undecided}."
    return best.ranker, sentence + ("; see the cautions." if best.ranker in with_caveats else ".")
