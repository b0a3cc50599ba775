from itertools import pairwise

import numpy as np
import pytest

from popbias_gym import sweep
from popbias_gym.benchmarking import plots
from popbias_gym.benchmarking.runs import Run


@pytest.fixture(scope="module")
def swept():
    options = {"scenario": "confounded", "seeds": 2, "horizon": 50, "progress": False}
    return sweep(["quality", "random"], {"n_items": [9, 4]}, **options)


def lines(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_there_is_a_panel_for_each_setting_and_the_lines_are_the_means(swept):
    means = swept.summary.set_index(["n_items", "ranker"])
    for kind in ("regret", "gini", "selections"):
        for axes, n_items in zip(swept.plot(kind).axes, (9, 4), strict=True):
            assert axes.get_title("left") == f"confounded, n_items={n_items}"
            assert lines(axes)["random"][-1] == pytest.approx([50, means[kind][n_items, "random"]])
    one = {"scenario": "confounded, n_items=9", "rankers": "random"}
    row = means.loc[9, "random"]
    [[point]] = lines(*swept.plot("tradeoff", **one).axes).values()
    assert point == pytest.approx([row.gini, row.welfare])
    [welfare] = lines(*swept.plot("welfare", **one).axes).values()
    assert welfare[:, 1].mean() == pytest.approx(row.welfare)


def test_popularity_is_that_of_the_best_and_of_the_most_selected_items(swept):
    items = swept.selections.query("n_items == 9 and ranker == 'random'")
    figure = swept.plot("popularity", scenario="confounded, n_items=9")
    for axes, order in zip(figure.axes, ("quality", "selections"), strict=True):
        three = items.sort_values(order).groupby("seed").tail(3)
        assert lines(axes)["random"][-1, 1] == pytest.approx(three.selections.mean())


@pytest.mark.parametrize("horizon", [50, 500, 10_000, 200_000, 1_000_000])
def test_the_popularity_plots_round_labels_keep_apart(swept, horizon):
    figure = swept.plot("popularity")
    for axes in figure.axes:
        axes.set_xlim(0, horizon)
    figure.draw_without_rendering()
    labels = [
        label
        for axes in figure.axes
        for label in axes.get_xticklabels()
        if label.get_position()[0] <= horizon
    ]
    assert [label.get_text() for label in labels].count("0") == len(figure.axes)
    boxes = [label.get_window_extent() for label in labels]
    assert all(right.x0 - left.x1 > 0.05 * figure.dpi for left, right in pairwise(boxes))
    assert boxes[-1].x1 < figure.bbox.x1


@pytest.mark.parametrize(("kind", "metric"), [("sweep", "regret"), ("sweep:aplt", "aplt")])
def test_a_sweep_is_plotted_against_its_number(swept, kind, metric):
    expected = swept.summary.query("ranker == 'random'").sort_values("n_items")
    np.testing.assert_allclose(
        lines(*swept.plot(kind).axes)["random"], expected[["n_items", metric]]
    )


def test_a_poor_ranker_does_not_squash_the_leaders(results_of):
    regrets = {"quality": [0, 0], "a": [200, 300], "b": [600, 800], "random": [5000, 9000]}
    bottom, top = results_of(regrets).plot("regret").axes[0].get_ylim()
    assert bottom <= 0 < 700 <= top < 1000
    assert results_of(regrets).plot("regret", zoom=False).axes[0].get_ylim()[1] > 7000
    figure = results_of({**regrets, "a": [500, 500], "b": [510, 510], "c": [505, 505]}).plot(
        "welfare"
    )
    assert np.ptp(figure.axes[0].get_ylim()) < 0.05
    assert legend(figure) == ["quality (off scale)", "a", "c", "b", "random (off scale)"]


def test_fifteen_rankers_differ_without_colour_and_their_legend_fits(results_of):
    names = ["mf", "mf+fpc", "mf-ips+fpc", "mf-ips+fpc+dscale", "qp", "_x", "$\\no$", "y" * 90]
    names += [f"ranker {number}" for number in range(7)]
    figure = results_of({name: [10 + i, 20] for i, name in enumerate(names)}).plot()
    [axes] = figure.axes
    marks = {(line.get_marker(), line.get_markerfacecolor() == "white") for line in axes.lines}
    assert len(marks) == len(legend(figure)) == 15
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert 0 <= box.y0 < box.y1 <= axes.xaxis.label.get_window_extent().y0


def test_a_notebook_can_show_a_figure(results_of):
    png, _ = results_of({"a": [1]}).plot()._repr_png_()
    assert png.startswith(b"\x89PNG")


def run_with(**items):
    return Run("", "", 0, "", {}, items={name: np.array(values) for name, values in items.items()})


def test_bands_run_from_worst_to_best_and_are_equally_wide():
    run = run_with(quality=[0.5, -1, 2], selections=[1, 0, 3])
    assert plots.band_shares(run, 3).tolist() == [0, 0.25, 0.75]
    run = run_with(quality=range(25), selections=[4] * 25)
    assert plots.band_shares(run, 10) == pytest.approx([0.1] * 10)


def test_exposure_adds_up_by_rank_and_equals_share_theirs():
    run = run_with(selections=[0, 5, 0, 9], exposure=[3.0, 4, 1, 2])
    assert plots.exposure_shares(run, np.arange(1, 6)) == pytest.approx([0.2, 0.6, 0.8, 1, 1])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("regert", "did you mean 'regret'"),
        (3, "unknown kind of plot 3"),
        ("upd", "needs users who return"),
        ("user_groups", "needs users who return"),
        ("sweep:nothing", "unknown metric"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(swept, kind, message):
    with pytest.raises(ValueError, match=message):
        swept.plot(kind)


def test_so_do_results_without_a_sweep_or_a_finished_run(results_of):
    with pytest.raises(ValueError, match="no number was swept"):
        results_of({"a": [1]}).plot("sweep")
    with pytest.raises(ValueError, match="no ranker has finished"):
        results_of({"a": [None]}).plot()
