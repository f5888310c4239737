"""Tracing Python arithmetic into LLVM vector instructions, which numba compiles for the CPU and for CUDA alike.

A `traced` function runs once, at compile time. Its arguments are elements of structured arrays, whose field shapes are
part of the numba type, and floats. Python loops over those shapes are therefore unrolled, and one definition serves
every set of hyperparameters. The last axis of a field is one vector: LLVM splits it into SIMD registers on a CPU and
into scalar registers on a GPU. numba's own vectorizer handles neither such short rows nor their reductions.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

ALIGNMENT = 16  # Bytes. Records are aligned to it, so that a GPU loads four floats with one instruction.
SIMD_LANES = 8  # Floats in a register of AVX2.
_INDEX = ir.IntType(32)


@dataclass(frozen=True)
class Value:
    """A float or a vector of floats in the function being compiled. Python numbers mix with it as constants."""

    builder: ir.IRBuilder
    ir_value: Any

    __array_ufunc__ = None  # A numpy scalar on the left of an operator defers to this class.

    def __len__(self) -> int:
        return self.ir_value.type.count

    def __getitem__(self, lanes: int | range) -> "Value":
        if isinstance(lanes, int):
            return replace(self, ir_value=self.builder.extract_element(self.ir_value, _INDEX(lanes)))
        mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
        return replace(self, ir_value=self.builder.shuffle_vector(self.ir_value, self.ir_value, mask))

    def _broadcast(self, operand: "Value | float", ir_type: Any) -> Any:
        """``operand`` as an LLVM value of ``ir_type``."""
        if not isinstance(operand, Value):
            return ir.Constant(ir_type, float(operand))
        if operand.ir_value.type == ir_type:
            return operand.ir_value
        first_lane = self.builder.insert_element(ir_type(ir.Undefined), operand.ir_value, _INDEX(0))
        return self.builder.shuffle_vector(first_lane, first_lane, ir.VectorType(_INDEX, ir_type.count)(None))

    def _apply(self, instruction: str, left: "Value | float", right: "Value | float") -> "Value":
        ir_types = [operand.ir_value.type for operand in (left, right) if isinstance(operand, Value)]
        ir_type = max(ir_types, key=lambda candidate: isinstance(candidate, ir.VectorType))
        operands = self._broadcast(left, ir_type), self._broadcast(right, ir_type)
        return replace(self, ir_value=getattr(self.builder, instruction)(*operands, flags=["contract", "nsz"]))

    def __add__(self, operand: "Value | float") -> "Value":
        return self._apply("fadd", self, operand)

    def __sub__(self, operand: "Value | float") -> "Value":
        return self._apply("fsub", self, operand)

    def __mul__(self, operand: "Value | float") -> "Value":
        return self._apply("fmul", self, operand)

    def __truediv__(self, operand: "Value | float") -> "Value":
        return self._apply("fdiv", self, operand)

    __radd__, __rmul__ = __add__, __mul__

    def clip(self, limit: float) -> "Value":
        """Each lane limited to the interval from ``-limit`` to ``limit``."""
        clipped = self.ir_value
        for comparison, bound in ((">", limit), ("<", -limit)):
            constant = self._broadcast(bound, clipped.type)
            clipped = self.builder.select(self.builder.fcmp_ordered(comparison, clipped, constant), constant, clipped)
        return replace(self, ir_value=clipped)

    def sum(self) -> "Value":
        """The sum of the lanes, in a fixed order that adds whole registers first."""
        width = next((width for width in (8, 4, 2) if len(self) > width and len(self) % width == 0), None)
        parts = [self[range(start, start + width) if width else start] for start in range(0, len(self), width or 1)]
        total = sum(parts[1:], parts[0])
        return total.sum() if width else total


def stack(scalars: Sequence[Value], lane_count: int) -> Value:
    """The vector whose lanes are ``scalars``, followed by zeros."""
    vector = ir.VectorType(scalars[0].ir_value.type, lane_count)(None)
    for lane, scalar in enumerate(scalars):
        vector = scalar.builder.insert_element(vector, scalar.ir_value, _INDEX(lane))
    return replace(scalars[0], ir_value=vector)


@dataclass(frozen=True)
class Field:
    """An array of ``shape`` within a record, ``offset`` bytes from its ``address``."""

    builder: ir.IRBuilder
    address: Any
    offset: int
    shape: tuple[int, ...]
    scalar_type: Any

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> "Field":
        row_bytes = math.prod(self.shape[1:]) * (4 if self.scalar_type == ir.FloatType() else 8)
        return replace(self, offset=self.offset + index * row_bytes, shape=self.shape[1:])

    def __iter__(self) -> Iterator["Field"]:
        return map(self.__getitem__, range(len(self)))

    def _get_pointer(self) -> Any:
        ir_type = ir.VectorType(self.scalar_type, *self.shape) if self.shape else self.scalar_type
        return self.builder.bitcast(self.builder.gep(self.address, [_INDEX(self.offset)]), ir_type.as_pointer())

    def slice_lanes(self, lanes: range) -> "Field":
        """Consecutive elements of a field with one axis."""
        return replace(self[lanes.start], shape=(len(lanes),))

    def load(self) -> Value:
        """The value of a field with at most one axis."""
        return Value(self.builder, self.builder.load(self._get_pointer(), align=math.gcd(self.offset, ALIGNMENT)))

    def store(self, value: Value) -> None:
        """Overwrite a field with at most one axis."""
        self.builder.store(value.ir_value, self._get_pointer(), align=math.gcd(self.offset, ALIGNMENT))

    def add(self, value: Value) -> None:
        """Add ``value`` to a field with at most one axis."""
        self.store(self.load() + value)


type Record = dict[str, Field]


def _get_real_type(record_type: types.Record) -> Any:
    """The float type that all fields of a record have."""
    field_type: Any = record_type.members[0][1]
    return getattr(field_type, "dtype", field_type)


def traced(result_count: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a function callable from kernels. It takes a `Record` first, and returns ``result_count`` scalars.

    Numbers are converted to the precision of that record.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def resolve_types(_: Any, *argument_types: Any) -> tuple[Any, Callable[..., Any]]:
            real = _get_real_type(argument_types[0])
            result_type = {0: types.void, 1: real}.get(result_count, types.UniTuple(real, result_count))

            def generate(context: Any, builder: ir.IRBuilder, _: Any, ir_arguments: Any) -> Any:
                def wrap(ir_value: Any, numba_type: Any) -> Record | Value:
                    if not isinstance(numba_type, types.Record):
                        return Value(builder, context.cast(builder, ir_value, numba_type, real))
                    address, scalar_type = builder.bitcast(ir_value, cgutils.voidptr_t), context.get_value_type(real)
                    return {
                        name: Field(builder, address, numba_type.offset(name), getattr(field, "shape", ()), scalar_type)
                        for name, field in numba_type.members
                    }

                result = function(*map(wrap, ir_arguments, argument_types))
                if result_count > 1:
                    return context.make_tuple(builder, result_type, [value.ir_value for value in result])
                return result.ir_value if result_count else context.get_dummy_value()

            return result_type(*argument_types), generate

        # numba binds a call by the signature of the typing function, whose first parameter is the typing context.
        parameters = [inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
        parameters += inspect.signature(function).parameters.values()
        resolve_types.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return intrinsic(resolve_types)

    return decorate


def _resolve_allocation(_: Any, array: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: ir.IRBuilder, *_: Any) -> Any:
        record = cgutils.alloca_once(builder, context.get_data_type(array.dtype))
        record.align = 2 * ALIGNMENT
        cgutils.memset(builder, builder.bitcast(record, cgutils.voidptr_t), cgutils.intp_t(array.dtype.size), 0)
        return record

    return array.dtype(array), generate


def _resolve_copy(_: Any, source: Any, destination: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: ir.IRBuilder, _: Any, records: Any) -> Any:
        chunk_size = math.gcd(source.size, 2 * ALIGNMENT)
        chunk_pointer = ir.VectorType(ir.FloatType(), chunk_size // 4).as_pointer()
        for chunk in range(source.size // chunk_size):
            old, new = (builder.gep(builder.bitcast(record, chunk_pointer), [_INDEX(chunk)]) for record in records)
            builder.store(builder.load(old, align=ALIGNMENT), new, align=ALIGNMENT)
        return context.get_dummy_value()

    return types.void(source, destination), generate


# allocate_record(array): a zeroed record of the array's dtype on the stack, valid until the calling function returns.
allocate_record: Callable[..., Any] = intrinsic(_resolve_allocation)
# copy_record(source, destination), with aligned vector moves.
copy_record: Callable[..., Any] = intrinsic(_resolve_copy)
