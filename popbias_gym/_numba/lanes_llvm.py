"""The functions of `lanes.py` as LLVM's vector instructions, by Numba's low-level interface."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import extending, types

from popbias_gym._numba import lanes as _lanes
from popbias_gym._numba.lanes import LANES


class _LanesType(types.Type):
    pass


_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


@cache
def register() -> None:
    """Teach Numba these functions. If its interface has changed, this raises before any is used."""
    from numba.core.base import BaseContext

    _ = BaseContext.make_array, BaseContext.get_data_type, BaseContext.get_dummy_value
    model, lanes = extending.models.PrimitiveModel, _LanesType("lanes")
    extending.register_model(_LanesType)(lambda manager, kind: model(manager, kind, _VECTOR))
    array, whole = types.Array, types.Integer
    # Each function, its machine code, its result's type and its arguments' classes of type.
    table: list[tuple[Any, ...]] = [
        (_lanes.load, _load, lanes, array, whole),
        (_lanes.load_column, _load_column, lanes, array, whole, whole),
        (_lanes.store, _store, types.none, _LanesType, array, whole),
        (_lanes.repeat, _repeat, lanes, types.Float),
        (_lanes.total, _total, types.float64, _LanesType),
        (_lanes.larger, _larger, lanes, _LanesType, _LanesType),
        (_lanes.lane, _lane, types.float64, _LanesType, whole),
        (_lanes.reaching, _reaching, types.int64, _LanesType, _LanesType),
        (_lanes.count_bits, _count_bits, types.int64, whole),
        (operator.add, _add, lanes, _LanesType, _LanesType),
        (operator.mul, _multiply, lanes, _LanesType, _LanesType),
    ]
    for function, code, _, *arguments in table:
        extending.lower_builtin(function, *arguments)(code)
    for function, _, result, *arguments in table:
        extending.type_callable(function)(_typer(result, arguments))


def _typer(result: Any, arguments: list[type]) -> Callable[[Any], Any]:
    def typer(*given: Any) -> Any:
        fits = all(map(isinstance, given, arguments))
        return result if fits and all(getattr(k, "layout", "C") == "C" for k in given) else None

    # Numba reads a typer's signature, so that has to have the right length.
    typers = (lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c))
    return lambda _: typers[len(arguments) - 1]


def _pointer(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """The address of eight entries, and their type."""
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, vector.as_pointer()), vector


def _picked(builder: Any, vector: Any, places: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(places)), list(places))
    return builder.shuffle_vector(vector, vector, mask)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, vector = _pointer(context, builder, signature.args[0], *values)
    loaded = builder.load(pointer, align=4)
    return loaded if vector == _VECTOR else builder.fpext(loaded, _VECTOR)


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


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, vector = _pointer(context, builder, signature.args[1], *values[1:])
    stored = values[0] if vector == _VECTOR else builder.fptrunc(values[0], vector)
    builder.store(stored, pointer, align=4)
    return context.get_dummy_value()


def _repeat(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, *values, *signature.args, types.float64)
    return _picked(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * LANES)


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    [vector] = values
    while half := vector.type.count // 2:
        parts = (_picked(builder, vector, range(first, first + half)) for first in (0, half))
        vector = builder.fadd(*parts)
    return builder.extract_element(vector, _INDEX(0))


def _larger(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *values), *values)


def _lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _reaching(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">=", *values), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


def _count_bits(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.ctpop(*values)


def _add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fadd(*values)


def _multiply(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fmul(*values)
