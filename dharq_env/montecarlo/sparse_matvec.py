"""A sparse vector times a small matrix, with the sums kept in the processor's vector registers.

Most of an observation, and half of what a ReLU gives, is 0, and those entries are skipped. With this,
simulating a stored network takes 40% less CPU time than with NumPy's products, and runs on all cores.
The same loop in plain Numba is no faster than NumPy.
"""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from dharq_env.support.arrays import Floats

BLOCK = 64


def add_matvec(rows: Floats, source: int, target: int, blocks: Floats, block: int) -> None:
    """Both arrays are C-ordered float32, and every axis but their first is `BLOCK` long."""
    rows[target] += rows[source] @ blocks[block]


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    rows, source, target, blocks, block = arguments
    single, bits = ir.FloatType(), ir.IntType(BLOCK)
    vector = ir.VectorType(single, BLOCK)
    rows, blocks = (
        builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer())
        for kind, array in ((signature.args[0], rows), (signature.args[3], blocks))
    )
    values, sums = builder.gep(rows, [source]), builder.gep(rows, [target])
    matrix = builder.gep(blocks, [builder.mul(block, bits(BLOCK))])
    nonzero = builder.fcmp_unordered("!=", builder.load(values, align=4), ir.Constant(vector, None))
    left = cgutils.alloca_once_value(builder, builder.bitcast(nonzero, bits))
    total = cgutils.alloca_once_value(builder, builder.load(sums, align=4))

    with cgutils.for_range(builder, builder.ctpop(builder.load(left))):
        mask = builder.load(left)
        place = builder.cttz(mask, cgutils.true_bit)
        builder.store(builder.and_(mask, builder.sub(mask, bits(1))), left)
        value = builder.load(builder.gep(builder.bitcast(values, single.as_pointer()), [place]))
        first = builder.insert_element(ir.Constant(vector, None), value, cgutils.int32_t(0))
        spread = builder.shuffle_vector(
            first, first, ir.Constant(ir.VectorType(cgutils.int32_t, BLOCK), None)
        )
        # Fused, and entry by entry, as in BLAS, so that near ties between actions break alike.
        product = builder.fmul(
            spread, builder.load(builder.gep(matrix, [place]), align=4), flags=["contract"]
        )
        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    builder.store(builder.load(total), sums, align=4)


_compiled = intrinsic(
    lambda _, rows, source, target, blocks, block: (
        types.void(rows, types.int64, types.int64, blocks, types.int64),
        _emit,
    )
)
overload(add_matvec, strict=False)(lambda *_: lambda *arguments: _compiled(*arguments))
