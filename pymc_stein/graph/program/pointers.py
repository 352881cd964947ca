"""Raw pointers for the kernels. Loops over them compile several times faster than over arrays."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def start_of(typing_context: Any, array: Any) -> Any:
    """Return a pointer to an array's first element. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def at(typing_context: Any, pointer: Any, offset: Any) -> Any:
    """Return a pointer to a later element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def viewed(typing_context: Any, pointer: Any, dtype: Any) -> Any:
    """Return the same address as a pointer to another type."""
    result = types.CPointer(dtype.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(pointer, dtype), generate


@intrinsic
def address_of(typing_context: Any, pointer: Any) -> Any:
    """Return a pointer as an integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], ir.IntType(64))

    return types.int64(pointer), generate


@intrinsic
def call_c(typing_context: Any, address: Any, values: Any) -> Any:
    """Call a C function that returns a double, on a tuple of numbers and pointers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [builder.extract_value(arguments[1], k) for k in range(len(values))]
        prototype = ir.FunctionType(ir.DoubleType(), [value.type for value in given])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), given)

    return types.float64(types.int64, values), generate


@intrinsic
def bits_of(typing_context: Any, value: Any) -> Any:
    """Return a double's bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.int64(types.float64), generate


@intrinsic
def from_bits(typing_context: Any, bits: Any) -> Any:
    """Return the double that has some bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate
