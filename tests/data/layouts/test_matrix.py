import numpy as np
import pandas as pd
import pytest

from popbias_gym.data.messages import DataError, DataWarning
from popbias_gym.data.ratings import read_ratings


@pytest.mark.parametrize("width", [5, 9])
@pytest.mark.parametrize("gap", ["0", ""])
@pytest.mark.parametrize("corner", [None, "", "userId"])
def test_text(stars, holds, save, width, gap, corner):
    grid = stars[:, :width][stars[:, :width].any(1)]
    frame = pd.DataFrame(np.where(grid, grid.astype(str), gap)).rename_axis(corner)
    labelled = corner is not None
    ratings = read_ratings(save(frame, header=labelled, index=labelled))
    assert holds(ratings, grid)
    assert f"matrix of {len(grid)} users × {width} items" in ratings.reading[1]


def test_in_memory(rated, stars, holds):
    pivot = rated.pivot(index="user", columns="item", values="rating")
    for source in (stars, pd.DataFrame(stars), pivot, pivot.rename_axis(None).add_prefix("film ")):
        assert holds(read_ratings(source), stars)
    assert read_ratings(pivot.set_axis(pivot.index + 100).rename_axis(None)).user_ids[0] == "100"
    assert holds(read_ratings(rated.to_numpy()), stars)


def test_ones_are_choices(stars, holds):
    assert read_ratings(stars > 0).implicit
    assert holds(read_ratings(stars, {"rating": None}), stars > 0)


def test_jester(stars, holds):
    grid = np.where(stars, stars - 3, 99)
    with pytest.warns(DataWarning, match="are 99"):
        ratings = read_ratings(np.column_stack([(stars > 0).sum(1), grid]))
    assert holds(ratings, np.where(stars, grid, 0))
    assert ratings.matrix.nnz == (stars > 0).sum()


def test_a_wide_table_of_small_numbers_is_no_matrix(rated, stars, holds, save):
    frame = rated[rated["user"] < 10].assign(a=0, b=1, c=0, d=0, e=0, f=1)
    assert holds(read_ratings(save(frame, header=False)), stars[:10])


def test_the_reading_can_be_overruled(stars, holds):
    assert read_ratings(stars, feedback="ratings").matrix.nnz == stars.size
    narrow = stars[:, :3][stars[:, :3].any(1)]
    assert holds(read_ratings(narrow, layout="matrix"), narrow)
    small = np.column_stack([np.indices((5, 5)).reshape(2, -1).T, np.ones((25, 3))])
    with pytest.warns(DataWarning, match="merged 25 rows"):
        assert (
            read_ratings(np.tile(small, (2, 1)), {"rating": None}, layout="rows").matrix.nnz == 25
        )
    with pytest.raises(ValueError, match="cannot take effect in the layout 'matrix'"):
        read_ratings(stars, {"user": 0}, layout="matrix")


def test_a_fault_names_its_line(save):
    with pytest.raises(DataError, match="line 300: rating 'x' is not a number"):
        read_ratings(save("1 0 2 3 0\n" * 299 + "1 0 x 3 0\n"))


def test_zero_is_a_rating_in_the_middle_of_a_scale(stars):
    full = np.random.default_rng(0).integers(-3, 4, stars.shape)
    assert read_ratings(full).matrix.nnz == full.size
    assert read_ratings(full, feedback="nonzero_ratings").matrix.nnz == np.count_nonzero(full)
    for with_gaps in (full * (stars > 0), np.sign(full)):
        assert read_ratings(with_gaps).matrix.nnz == np.count_nonzero(with_gaps)
