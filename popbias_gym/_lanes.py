"""Eight float64 numbers that compiled code adds or multiplies at once.

The compiler vectorises only long loops, and may not reorder a sum. These fix the order themselves,
so results are the same on every processor. Run as Python, they are NumPy arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8

Lanes = Any


def aligned_zeros(*shape: int) -> np.ndarray:
    """An array that starts on a cache line, so that no eight of its entries lie across two."""
    size = math.prod(shape)
    room = np.zeros(size + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(shape)


def load(array: np.ndarray, start: int) -> Lanes:
    """The entries of a C-ordered array of floats from flat index `start`."""
    return array.ravel()[start : start + LANES].astype(np.float64)


def load_column(table: np.ndarray, first_row: int, column: int) -> Lanes:
    """Part of a column of a C-ordered table of floats. Past its end, the last row is repeated."""
    rows = np.minimum(first_row + np.arange(LANES), len(table) - 1)
    return table[rows, column].astype(np.float64)


def store(lanes: Lanes, array: np.ndarray, start: int) -> None:
    """The reverse of `load`."""
    array.ravel()[start : start + LANES] = lanes


def repeat(value: float) -> Lanes:
    """`value` in every lane."""
    return np.full(LANES, value)


def total(lanes: Lanes) -> float:
    """The sum of the lanes, by adding one half to the other until one is left."""
    while len(lanes) > 1:
        lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
    return float(lanes[0])


def larger(lanes: Lanes, other: Lanes) -> Lanes:
    """The larger of each pair, or the second where one is NaN."""
    return np.where(lanes > other, lanes, other)


def lane(lanes: Lanes, index: int) -> float:
    """One of the eight."""
    return float(lanes[index])


def reaching(lanes: Lanes, floor: Lanes) -> int:
    """A bit for each lane that is at least its `floor`, the first lane's lowest."""
    return int(np.packbits(lanes >= floor, bitorder="little")[0])


def count_bits(bits: int) -> int:
    """How many bits of a number that is not negative are set."""
    return bits.bit_count()


class _LanesType(types.Type):
    pass


_TYPE, _VECTOR, _INDEX = _LanesType("lanes"), ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """The address of eight entries, and their type."""
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, vector.as_pointer()), vector


def _picked(builder: Any, vector: Any, places: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(places)), list(places))
    return builder.shuffle_vector(vector, vector, mask)


def _compiled(function: Any, result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Register the machine code for `function` on arguments of these classes of type."""

    def typer(*given: Any) -> Any:
        fits = all(map(isinstance, given, arguments))
        return result if fits and all(getattr(k, "layout", "C") == "C" for k in given) else None

    # Numba reads a typer's signature, so that has to have the right length.
    typers = (lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c))
    type_callable(function)(lambda _: typers[len(arguments) - 1])
    return lower_builtin(function, *arguments)


@_compiled(load, _TYPE, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, vector = _pointer(context, builder, signature.args[0], *values)
    loaded = builder.load(pointer, align=4)
    return loaded if vector == _VECTOR else builder.fpext(loaded, _VECTOR)


@_compiled(load_column, _TYPE, types.Array, types.Integer, types.Integer)
def _load_column(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (array, first_row, column) = signature.args[0], values
    table = context.make_array(kind)(context, builder, array)
    n_rows, width = (builder.extract_value(table.shape, axis) for axis in (0, 1))
    last, top = builder.sub(n_rows, n_rows.type(1)), builder.gep(table.data, [column])
    loaded = ir.VectorType(context.get_data_type(kind.dtype), LANES)(None)
    for place in range(LANES):
        row = builder.add(first_row, first_row.type(place))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        value = builder.load(builder.gep(top, [builder.mul(row, width)]))
        loaded = builder.insert_element(loaded, value, _INDEX(place))
    return loaded if loaded.type == _VECTOR else builder.fpext(loaded, _VECTOR)


@_compiled(store, types.none, _LanesType, types.Array, types.Integer)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, vector = _pointer(context, builder, signature.args[1], *values[1:])
    stored = values[0] if vector == _VECTOR else builder.fptrunc(values[0], vector)
    builder.store(stored, pointer, align=4)
    return context.get_dummy_value()


@_compiled(repeat, _TYPE, types.Float)
def _repeat(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, *values, *signature.args, types.float64)
    return _picked(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * LANES)


@_compiled(total, types.float64, _LanesType)
def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    [vector] = values
    while half := vector.type.count // 2:
        parts = (_picked(builder, vector, range(first, first + half)) for first in (0, half))
        vector = builder.fadd(*parts)
    return builder.extract_element(vector, _INDEX(0))


@_compiled(larger, _TYPE, _LanesType, _LanesType)
def _larger(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *values), *values)


@_compiled(lane, types.float64, _LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


@_compiled(reaching, types.int64, _LanesType, _LanesType)
def _reaching(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">=", *values), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@_compiled(count_bits, types.int64, types.Integer)
def _count_bits(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.ctpop(*values)


@_compiled(operator.add, _TYPE, _LanesType, _LanesType)
def _add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fadd(*values)


@_compiled(operator.mul, _TYPE, _LanesType, _LanesType)
def _multiply(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fmul(*values)
