"""The products and rank-one updates that a learner makes in every round.

A row is too short for the compiler's own vector loops, so these take `LANES` entries at a time.
All arrays are C-ordered.
"""

from popbias_gym._checks import FloatArray
from popbias_gym._numba.kernel import subroutine
from popbias_gym._numba.lanes import LANES, load, repeat, store


@subroutine
def add_product(total: FloatArray, matrix: FloatArray, vector: FloatArray) -> None:
    """Add vectorᵀ·matrix to `total`."""
    size = len(total)
    whole = size - size % LANES
    for k in range(0, whole, LANES):
        sums = load(total, k)
        for j in range(len(vector)):
            sums = sums + load(matrix, j * size + k) * repeat(vector.flat[j])
        store(sums, total, k)
    for k in range(whole, size):
        one = total.flat[k]
        for j in range(len(vector)):
            one += matrix.flat[j * size + k] * vector.flat[j]
        total.flat[k] = one


@subroutine
def add_square(matrix: FloatArray, vector: FloatArray, scale: float) -> None:
    """Add `scale` × vector·vectorᵀ to `matrix`, which stays exactly symmetric."""
    size = len(vector)
    whole = size - size % LANES
    for k in range(0, whole, LANES):
        part = load(vector, k)
        for j in range(size):
            change = repeat(vector.flat[j]) * part * repeat(scale)
            store(load(matrix, j * size + k) + change, matrix, j * size + k)
    for k in range(whole, size):
        value = vector.flat[k]
        for j in range(size):
            matrix.flat[j * size + k] += vector.flat[j] * value * scale


@subroutine
def add_to_inverse(matrix: FloatArray, rows: FloatArray, image: FloatArray) -> None:
    """Turn A⁻¹ into (A + rowsᵀ·rows)⁻¹ in place, by the Sherman-Morrison formula.

    Args:
        image: Scratch space, as long as a row.
    """
    for i in range(len(rows)):
        row, length = rows[i], 0.0
        for k in range(len(image)):
            image[k] = 0.0
        add_product(image, matrix, row)
        for k in range(len(image)):
            length += image[k] * row[k]
        add_square(matrix, image, -1 / (1 + abs(length)))
