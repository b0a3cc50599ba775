import pytest

from popbias_gym.data.slate_log import read_slate_log


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Person,Q,Opt_top,Opt_bottom,Choice", "a column for each option .*'Opt_top'.*melt"),
        ("trial,item1,item2,age,chosen", "a column for each option"),
        ("price_A,price_B,time_A,time_B,choice", "a column for each option"),
        ("round,thing,x1,x2,selected", "no item column"),
    ],
)
def test_a_column_for_each_option_is_refused_with_advice(save, header, message):
    with pytest.raises(ValueError, match=message):
        read_slate_log(save(f"{header}\n0,0,5,8,1\n0,1,4,7,0\n"))
