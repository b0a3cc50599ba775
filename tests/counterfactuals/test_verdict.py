import pandas as pd
import pytest

from popbias_gym.counterfactuals.verdict import verdict


@pytest.mark.parametrize(
    ("gain", "welfare", "ending"),
    [
        (0.1, 0.1, "from 20.0% to 30.0%, a gain of 5.0 to 15.0 points, and raised welfare too."),
        (0.1, -0.1, "but lowered welfare."),
        (0.1, 0.0, "but the log cannot tell what it would have done to welfare."),
        (0.0, 0.1, "raised welfare, with no clear change in the click rate."),
        (-0.1, 0.1, "raised welfare, with a lower click rate."),
        (-0.1, 0.0, "a higher click rate than 'mine' would have had."),
        (0.0, 0.0, "cannot tell whether 'mine' would have beaten the logged one."),
    ],
)
def test_each_kind_of_answer(gain, welfare, ending):
    summary = pd.DataFrame(
        {"ranker": ["logged", "mine", "told"], "click_rate": [0.2, 0.2 + gain, 1]}
    )
    for name, value in (("gain", gain), ("welfare_gain", welfare)):
        means = pd.Series([None, value, 0.8])
        summary[name], summary[f"{name}_low"], summary[f"{name}_high"] = (
            means,
            means - 0.05,
            means + 0.05,
        )
    winner, said = verdict(summary, oracles=["told"], with_caveats=[], fault="", is_assumed=False)
    assert said.endswith(ending)
    assert winner == ("mine" if max(gain, welfare) > 0 else None)
