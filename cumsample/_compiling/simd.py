"""Vectors for compiled code: `LANES` float32, usually one a shot, or half as many float64.

Numba's own vectoriser leaves accumulators in memory. A value of these types lives in registers. It
has + − * / with its own kind or with a number, and a product fuses with a sum. A place in a
C-contiguous array of any shape is a tuple of indices, or an offset from its start. Neither is
checked. Nothing that is stored may depend on `LANES`.
"""

import operator
import os
from collections.abc import Callable
from math import prod
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .._utils.arrays import Floats32
from ..errors import InputError

LANES_VARIABLE = "CUMSAMPLE_LANES"
_PROBE = """define <16 x float> @twice(<16 x float> %x) {
  %sum = fadd <16 x float> %x, %x
  ret <16 x float> %sum
}"""


def has_wide_registers(triple: str, name: str, features: str) -> bool:
    """Whether 16 floats fit one register. LLVM knows what a name and each feature imply."""
    machine = binding.Target.from_triple(triple).create_target_machine(name, features)
    return "zmm" in machine.emit_assembly(binding.parse_assembly(_PROBE))


def float_lanes() -> int:
    """16 with AVX-512, and otherwise 8: one register with AVX2, and two of NEON's 32."""
    if stated := os.environ.get(LANES_VARIABLE):
        if stated not in ("8", "16"):
            raise InputError(f"{LANES_VARIABLE} must be 8 or 16, not {stated!r}.")
        return int(stated)
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    wide = has_wide_registers(
        binding.get_process_triple(),
        binding.get_host_cpu_name() if name is None else name,
        get_host_cpu_features() if features is None else features,
    )
    return 16 if wide else 8


LANES = float_lanes()
DOUBLE_LANES = LANES // 2
#: The vectors that fit in registers at once.
REGISTERS = 2 * LANES
#: The floats in a cache line: a whole number of vectors on any processor.
LINE = 16
Vector = Any

_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(name=f"{element}x{lanes}")

    @property
    def llvm(self) -> Any:
        element = ir.FloatType() if self.element == types.float32 else ir.DoubleType()
        return ir.VectorType(element, self.lanes)


register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))
vector_type = _VectorType(types.float32, LANES)
_BY_ELEMENT = {types.float32: vector_type, types.float64: _VectorType(types.float64, DOUBLE_LANES)}


def aligned_zeros(*shape: int) -> Floats32:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(prod(shape) + LINE, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + prod(shape)].reshape(shape)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


def _kind_of(operands: tuple[Any, ...]) -> Any:
    """The vector type among some operands; float32 if they are all numbers."""
    return next((kind for kind in operands if isinstance(kind, _VectorType)), vector_type)


def _kind_in(array: Any) -> Any:
    if array.layout != "C" or array.dtype not in _BY_ELEMENT:
        raise TypeError(f"Vectors live in C-contiguous arrays of floats, not in {array}.")
    return _BY_ELEMENT[array.dtype]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, place_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(place_type, types.BaseTuple):
        indices = cgutils.unpack_tuple(builder, arguments[1], len(place_type))
        return cgutils.get_item_pointer(context, builder, array_type, array, indices)
    offset = context.cast(builder, arguments[1], place_type, types.intp)
    return builder.gep(array.data, [offset], inbounds=True)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any, kind: Any) -> Any:
    if numba_type == kind:
        return value
    number = context.cast(builder, value, numba_type, kind.element)
    first = builder.insert_element(kind.llvm(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.lanes)(None))


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code of an operation whose operands are vectors, or numbers to broadcast."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs, kind = zip(arguments, signature.args, strict=True), signature.return_type
        return emit(builder, *(_as_vector(context, builder, *pair, kind) for pair in pairs))

    return generate


def _lanewise(operands: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    return _kind_of(operands)(*operands), _on_vectors(emit)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, full_name), vectors
    )


@_intrinsic
def load(typing: Any, array: Any, place: Any) -> Any:
    """The lanes from `place` on."""
    kind = _kind_in(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, kind.llvm.as_pointer()), align=4)

    return kind(array, place), generate


@_intrinsic
def load_one(typing: Any, array: Any, place: Any) -> Any:
    """The number at `place`, in every lane."""
    kind = _kind_in(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.load(_address(context, builder, signature, arguments))
        return _as_vector(context, builder, number, kind.element, kind)

    return kind(array, place), generate


@_intrinsic
def store(typing: Any, array: Any, place: Any, value: Any) -> Any:
    """Write the lanes from `place` on."""
    kind = _kind_in(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        vector = _as_vector(context, builder, arguments[2], signature.args[2], kind)
        builder.store(vector, builder.bitcast(address, kind.llvm.as_pointer()), align=4)

    return types.void(array, place, value), generate


@_intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask the second-level cache for the line at `offset`, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(32)
        address = _address(context, builder, signature, arguments)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *map(word, (0, 2, 1))])

    return types.void(array, offset), generate


@_intrinsic
def splat(typing: Any, number: Any) -> Any:
    """`number` in every float32 lane."""
    return _lanewise((number,), lambda builder, vector: vector)


@_intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left·right + addend, for a sum of several products whose grouping matters to speed."""
    return _lanewise((left, right, addend), lambda builder, *abc: _call(builder, "fmuladd", *abc))


@_intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root of each lane."""
    return _lanewise((value,), lambda builder, vector: _call(builder, "sqrt", vector))


@_intrinsic
def floor(typing: Any, value: Any) -> Any:
    """Each lane rounded down."""
    return _lanewise((value,), lambda builder, vector: _call(builder, "floor", vector))


@_intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """2 to the power of each float32 lane, a whole number from −126 to 127."""

    def emit(builder: Any, vector: Any) -> Any:
        biased = builder.add(builder.fptosi(vector, _INTEGERS), _INTEGERS([127] * LANES))
        return builder.bitcast(builder.shl(biased, _INTEGERS([23] * LANES)), vector.type)

    return _lanewise((exponent,), emit)


@_intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """The sum of the lanes, as a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, span, word = arguments[0], value.lanes, ir.IntType(32)
        while span := span // 2:
            partners = ir.VectorType(word, value.lanes)([i ^ span for i in range(value.lanes)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, word(0))

    return value.element(value), generate


def _select_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@_intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left < right; `otherwise` elsewhere, and for NaN."""
    return _lanewise((left, right, then, otherwise), _select_less)


@_intrinsic
def at_most(typing: Any, value: Any, bound: Any) -> Any:
    """The smaller in each lane. A NaN value gives the bound."""
    return _lanewise((value, bound), lambda builder, a, b: _select_less(builder, a, b, a, b))


@_intrinsic
def at_least(typing: Any, value: Any, bound: Any) -> Any:
    """The larger in each lane. A NaN value gives the bound."""
    return _lanewise((value, bound), lambda builder, a, b: _select_less(builder, b, a, a, b))


def _result(*operands: Any) -> Any:
    """The type of an arithmetic operation, or None if it is none of ours."""
    kinds = {kind for kind in operands if not isinstance(kind, types.Number)}
    return _kind_of(operands) if len(kinds) == 1 and isinstance(kinds.pop(), _VectorType) else None


def _define_operator(instruction: str, *symbols: Any) -> None:
    # Lowered directly: through `overload`, each would be a function to compile and inline.
    generate = _on_vectors(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda left, right: _result(left, right))
        lower_builtin(symbol, _VectorType, _VectorType)(generate)
        lower_builtin(symbol, _VectorType, types.Number)(generate)
        lower_builtin(symbol, types.Number, _VectorType)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)
type_callable(operator.neg)(lambda context: lambda value: _result(value))
lower_builtin(operator.neg, _VectorType)(
    _on_vectors(lambda builder, a: builder.fneg(a, flags=_FUSE))
)
