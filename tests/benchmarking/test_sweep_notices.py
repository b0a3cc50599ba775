"""A sweep of popularity's strength says when it changes the click rate too."""

import pytest

from popbias_gym import sweep

pytestmark = pytest.mark.filterwarnings("ignore:.* also moves the click rate")


def notices(grid, **options):
    usual = {"scenario": "confounded", "n_items": 10, "seeds": 2, "horizon": 400}
    return sweep(["random", "popularity"], grid, progress=False, **usual | options).notices


def test_a_cap_that_moves_the_click_rate_gets_one_warning():
    with pytest.warns(UserWarning, match="popularity_cap also moves the click rate"):
        [notice] = notices({"slate_size": [1, 2], "popularity_cap": [3, 0, 1]})
    assert " at 0 to " in notice
    assert "at 3), so" in notice
    assert "hold the rate, set base_click_rate" in notice


def test_another_strength_is_pointed_to_the_cap_which_alone_can_be_held():
    [notice] = notices({"popularity_increment": [0.001, 1]}, base_click_rate=0.5)
    assert "sweep popularity_cap in its place" in notice


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        ({"popularity_cap": [0, 3]}, {"base_click_rate": 0.5}),
        ({"popularity_cap": [1, 1.05]}, {}),
        ({"popularity_cap": [3]}, {}),
        ({"intercept": [-3, 0]}, {}),
    ],
)
def test_no_notice_if_the_rate_is_held_or_stays_or_something_else_moves_it(grid, options):
    assert notices(grid, **options) == []


def test_a_sweep_of_the_cap_may_start_from_0_with_keywords_that_need_popularity():
    held = {"popularity_increment": 1, "base_click_rate": 0.3}
    assert notices({"popularity_cap": [0, 3]}, **held) == []
    with pytest.raises(ValueError, match="popularity_increment cannot take effect"):
        notices({"popularity_cap": [0]}, **held)
