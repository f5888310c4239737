"""SIMD intrinsics on the counts that are packed into a 64-bit word.

A word is the sum of its counts, with count n shifted by n lanes, so words can be added and subtracted as integers. The
dtype of the array ``lane`` gives the lane width. Each row of a table has one entry per lane. LLVM lowers these
operations to the vector instructions of the CPU.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types

intrinsic: Any = extending.intrinsic  # Its annotation includes the typing context, which callers omit.

_WORD, _INT = ir.IntType(64), ir.IntType(32)


def _unpack_counts(builder: Any, word: Any, lane: Any) -> Any:
    bits = lane.dtype.bitwidth
    # An offset of half the lane range prevents a negative count from borrowing from the next lane.
    offset = ir.Constant(_WORD, sum(1 << end - 1 for end in range(bits, 65, bits)) - 2**64)
    lanes = builder.bitcast(builder.xor(builder.add(word, offset), offset), ir.VectorType(ir.IntType(bits), 64 // bits))
    return builder.sext(lanes, ir.VectorType(_INT, 64 // bits))


def _get_row_pointers(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> list[Any]:
    start = context.make_array(signature.args[2])(context, builder, arguments[2]).data
    return [builder.gep(builder.bitcast(start, vector.as_pointer()), [row]) for row in arguments[3:]]


@intrinsic
def compute_dot_difference(_: Any, word: Any, lane: Any, table: Any, old: Any, new: Any) -> Any:
    """The dot product of the counts in ``word`` with ``table[new] - table[old]``, for a float32 ``table``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = _unpack_counts(builder, arguments[0], signature.args[1])
        size = counts.type.count
        floats = ir.VectorType(ir.FloatType(), size)
        old_row, new_row = (
            builder.load(row, align=4) for row in _get_row_pointers(context, builder, signature, arguments, floats)
        )
        terms, half = builder.fmul(builder.sitofp(counts, floats), builder.fsub(new_row, old_row)), size // 2
        while half:  # A fixed reduction order gives the same rounding on every CPU.
            upper = ir.Constant(counts.type, [(index + half) % size for index in range(size)])
            terms, half = builder.fadd(terms, builder.shuffle_vector(terms, terms, upper)), half // 2
        return builder.extract_element(terms, ir.Constant(_INT, 0))

    return types.float32(types.int64, lane, table, types.int64, types.int64), generate


@intrinsic
def move_counts(_: Any, word: Any, lane: Any, table: Any, old: Any, new: Any) -> Any:
    """Subtract the counts in ``word`` from the row ``old`` of an int32 ``table``, and add them to the row ``new``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = _unpack_counts(builder, arguments[0], signature.args[1])
        rows = _get_row_pointers(context, builder, signature, arguments, counts.type)
        for row, operation in zip(rows, (builder.sub, builder.add), strict=True):
            builder.store(operation(builder.load(row, align=4), counts), row, align=4)
        return context.get_dummy_value()

    return types.none(types.int64, lane, table, types.int64, types.int64), generate


@intrinsic
def count_trailing_zeros(_: Any, word: Any) -> Any:
    """The index of the lowest set bit."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 1))

    return types.uint64(types.uint64), generate


@intrinsic
def count_set_bits(_: Any, word: Any) -> Any:
    """The population count of ``word``."""
    return types.int64(types.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])
