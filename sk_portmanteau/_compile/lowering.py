"""Teaches numba the operations of `lanes`, as LLVM instructions on vectors of 16 numbers.

LLVM splits such a vector over whatever registers the processor has. Loops over series, left for
numba to vectorize, kept every value in memory, and were slower to run and to compile.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, overload, register_model, type_callable

from . import WIDTH, lanes

_CACHE_LINE = 64
#: The layout of a float64.
_MANTISSA_BITS = 52
_EXPONENT_OF_HALF = 1022

_LANE = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _Register(types.Type):
    def __init__(self, name: str, llvm_type: ir.Type) -> None:
        self.llvm_type = llvm_type
        super().__init__(name)


class _Struct(types.Type):
    def __init__(self, name: str, **members: types.Type) -> None:
        self.members = list(members.items())
        super().__init__(name)


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Register) -> None:
        super().__init__(manager, kind, kind.llvm_type)


@register_model(_Struct)
class _StructModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Struct) -> None:
        super().__init__(manager, kind, kind.members)


_lanes = _Register("sk_portmanteau.Lanes", _VECTOR)
_mask = _Register("sk_portmanteau.Mask", ir.VectorType(ir.IntType(1), WIDTH))
#: numba frees the memory when the last reference to its owner is gone.
_buffer = _Struct(
    "sk_portmanteau.Buffer", owner=types.MemInfoPointer(types.voidptr), data=types.voidptr
)
#: Item i of lane w is at data[i * stride + offsets[w]].
_view = _Struct(
    "sk_portmanteau.View",
    data=types.CPointer(types.float64),
    stride=types.intp,
    offsets=types.UniTuple(types.intp, WIDTH),
)


class _Call:
    """The arguments of one call, and where its instructions go."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        self.context = context
        self.builder = builder
        self.kinds = signature.args
        self.values = values

    def vector(self, i: int) -> ir.Value:
        """Return lanes or a mask as they are, and a number repeated in every lane."""
        if isinstance(self.kinds[i], _Register):
            return self.values[i]
        number = self.context.cast(self.builder, self.values[i], self.kinds[i], types.float64)
        first = self.builder.insert_element(_VECTOR(ir.Undefined), number, _LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))

    def vectors(self) -> list[ir.Value]:
        return [self.vector(i) for i in range(len(self.values))]

    def array(self, i: int) -> Any:
        return self.context.make_array(self.kinds[i])(self.context, self.builder, self.values[i])

    def shape(self, i: int) -> list[ir.Value]:
        return cgutils.unpack_tuple(self.builder, self.array(i).shape)


_Emit = Callable[[_Call], ir.Value]


def _define(function: Any, result: types.Type, emit: _Emit, *patterns: tuple[Any, ...]) -> None:
    """Give ``function`` a compiled meaning for arguments of these classes of types."""

    def accepts(kinds: tuple[types.Type, ...]) -> bool:
        return any(all(map(isinstance, kinds, pattern)) for pattern in patterns)

    # numba reads the number of arguments from the signature.
    typers: dict[int, Callable[..., Any]] = {
        1: lambda a: result if accepts((a,)) else None,
        2: lambda a, b: result if accepts((a, b)) else None,
        3: lambda a, b, c: result if accepts((a, b, c)) else None,
    }
    type_callable(function)(lambda context: typers[len(patterns[0])])
    for pattern in patterns:
        lower_builtin(function, *pattern)(lambda *arguments: emit(_Call(*arguments)))


def _instruction(name: str, *leading: str) -> _Emit:
    return lambda call: getattr(call.builder, name)(*leading, *call.vectors())


def _llvm_function(name: str) -> _Emit:
    def emit(call: _Call) -> ir.Value:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * len(call.values))
        full_name = f"llvm.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(call.builder.module, prototype, full_name)
        return call.builder.call(function, call.vectors())

    return emit


def _in_any_lane(call: _Call) -> ir.Value:
    bits = call.builder.bitcast(call.values[0], ir.IntType(WIDTH))
    return call.builder.icmp_unsigned("!=", bits, bits.type(0))


def _exponent(call: _Call) -> ir.Value:
    builder = call.builder
    biased = builder.lshr(builder.bitcast(call.vector(0), _BITS), _BITS(_MANTISSA_BITS))
    short = builder.trunc(
        builder.sub(biased, _BITS(_EXPONENT_OF_HALF)), ir.VectorType(_LANE, WIDTH)
    )
    return builder.sitofp(short, _VECTOR)


def _mantissa(call: _Call) -> ir.Value:
    builder = call.builder
    digits = builder.and_(builder.bitcast(call.vector(0), _BITS), _BITS(2**_MANTISSA_BITS - 1))
    return builder.bitcast(builder.or_(digits, _BITS(_EXPONENT_OF_HALF << _MANTISSA_BITS)), _VECTOR)


def _allocate(call: _Call, *, cleared: bool) -> ir.Value:
    context, builder = call.context, call.builder
    size = builder.mul(call.values[0], call.values[0].type(8 * WIDTH))
    buffer = context.make_helper(builder, _buffer)
    buffer.owner = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
    buffer.data = context.nrt.meminfo_data(builder, buffer.owner)
    if cleared:
        cgutils.memset(builder, buffer.data, size, 0)
    return buffer._getvalue()


def _series_numbers(call: _Call, count: ir.Value) -> list[ir.Value]:
    """Number the series of a block. Lanes past the end of the batch repeat its last series."""
    builder, first = call.builder, call.values[-1]
    last = builder.sub(count, count.type(1))
    numbers = [builder.add(first, first.type(lane)) for lane in range(WIDTH)]
    return [builder.select(builder.icmp_signed("<", n, last), n, last) for n in numbers]


def _new_view(call: _Call, stride: ir.Value, offsets: list[ir.Value]) -> ir.Value:
    view = call.context.make_helper(call.builder, _view)
    view.data = call.array(0).data
    view.stride = stride
    view.offsets = cgutils.pack_array(call.builder, offsets)
    return view._getvalue()


def _view_rows(call: _Call, rows: list[ir.Value]) -> ir.Value:
    length = call.shape(0)[1]
    return _new_view(call, length.type(1), [call.builder.mul(row, length) for row in rows])


def _rows_of(call: _Call) -> ir.Value:
    return _view_rows(call, _series_numbers(call, call.shape(0)[0]))


def _chosen_rows_of(call: _Call) -> ir.Value:
    builder, chosen = call.builder, call.array(1)
    numbers = _series_numbers(call, chosen.nitems)
    return _view_rows(call, [builder.load(builder.gep(chosen.data, [n])) for n in numbers])


def _columns_of(call: _Call) -> ir.Value:
    count = call.shape(0)[-1]
    return _new_view(call, count, _series_numbers(call, count))


def _buffer_address(call: _Call) -> ir.Value:
    data = call.builder.extract_value(call.values[0], 1)
    return call.builder.gep(call.builder.bitcast(data, _VECTOR.as_pointer()), [call.values[1]])


def _view_addresses(call: _Call) -> list[ir.Value]:
    builder = call.builder
    data, stride, offsets = cgutils.unpack_tuple(builder, call.values[0], 3)
    item = builder.gep(data, [builder.mul(call.values[1], stride)])
    return [builder.gep(item, [offset]) for offset in cgutils.unpack_tuple(builder, offsets, WIDTH)]


def _read(call: _Call) -> ir.Value:
    builder = call.builder
    if call.kinds[0] == _buffer:
        return builder.load(_buffer_address(call), align=_CACHE_LINE)
    vector = _VECTOR(ir.Undefined)
    for lane, address in enumerate(_view_addresses(call)):
        vector = builder.insert_element(vector, builder.load(address), _LANE(lane))
    return vector


def _write(call: _Call) -> ir.Value:
    builder, vector = call.builder, call.vector(2)
    if call.kinds[0] == _buffer:
        builder.store(vector, _buffer_address(call), align=_CACHE_LINE)
    else:
        for lane, address in enumerate(_view_addresses(call)):
            builder.store(builder.extract_element(vector, _LANE(lane)), address)
    return call.context.get_dummy_value()


@overload(lanes.blocks)
def _blocks(size):  # type: ignore[no-untyped-def]  # numba compares the two signatures
    return lambda size: range(0, size, WIDTH)


_ONE = (types.Type,)
_PAIRS = [(_Register, _Register), (_Register, types.Number), (types.Number, _Register)]
_BLOCK = (types.Array, types.Integer)

for _name, _llvm_name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _lanes, _instruction(_llvm_name), *_PAIRS)
    _define(getattr(operator, f"i{_name}"), _lanes, _instruction(_llvm_name), *_PAIRS)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _mask, _instruction("fcmp_ordered", _symbol), *_PAIRS)
_define(operator.neg, _lanes, _instruction("fneg"), (_Register,))
_define(operator.pow, _lanes, _llvm_function("pow"), *_PAIRS)
_define(operator.and_, _mask, _instruction("and_"), (_Register, _Register))
_define(operator.or_, _mask, _instruction("or_"), (_Register, _Register))
_define(operator.getitem, _lanes, _read, (_Struct, types.Integer))
_define(operator.setitem, types.none, _write, (_Struct, types.Integer, types.Type))
_define(lanes.rows_of, _view, _rows_of, _BLOCK)
_define(lanes.chosen_rows_of, _view, _chosen_rows_of, (types.Array, *_BLOCK))
_define(lanes.columns_of, _view, _columns_of, _BLOCK)
_define(lanes.zeros, _buffer, lambda call: _allocate(call, cleared=True), (types.Integer,))
_define(lanes.empty, _buffer, lambda call: _allocate(call, cleared=False), (types.Integer,))
_define(lanes.repeated, _lanes, lambda call: call.vector(0), _ONE)
_define(lanes.where, _lanes, _instruction("select"), (_Register, types.Type, types.Type))
_define(lanes.in_any_lane, types.boolean, _in_any_lane, (_Register,))
_define(lanes.absolute, _lanes, _llvm_function("fabs"), _ONE)
_define(lanes.sqrt, _lanes, _llvm_function("sqrt"), _ONE)
_define(lanes.exponent, _lanes, _exponent, _ONE)
_define(lanes.mantissa, _lanes, _mantissa, _ONE)
