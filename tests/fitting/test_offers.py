import numpy as np
import pytest

from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.fitting.offers import Offers
from popbias_gym.fitting.timeline import Timeline


def offered(log):
    offers = Offers.of(Timeline(read_slate_log(log), "rounds"))
    flags = np.ones((log["round"].nunique(), log.item.nunique()), bool)
    for turn, item, is_offered in zip(*offers[:3], strict=True):
        flags[turn:, item] = is_offered
    return flags


def test_launches_and_withdrawals_are_found(platform):
    simulated = platform(stock=0.3, n_rounds=3_000)
    assert np.mean(offered(simulated.log) == np.isfinite(simulated.appeal)) > 0.99


def test_a_stock_out_in_mid_log_is_found(platform):
    log = platform(n_rounds=3_000, n_items=10).log
    flags = offered(log[(log.item != 4) | ~log["round"].between(1_000, 1_500)])
    assert (~flags).sum(0) == pytest.approx(500 * (np.arange(10) == 4), abs=20)


@pytest.mark.parametrize("logger", ["random", "campaigns", "popular"])
def test_an_item_that_is_seldom_shown_is_still_on_offer(platform, logger):
    assert offered(platform(logger=logger, popularity="lasts", n_rounds=3_000).log).mean() > 0.98
