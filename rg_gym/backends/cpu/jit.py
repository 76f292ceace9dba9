"""Teach numba our structs and primitives, and have it turn a marked function into LLVM IR."""

from __future__ import annotations

import inspect
import operator
import typing
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature, templates
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_jitable,
    register_model,
)

from ..structs import WORD_BYTES, Struct, element_type, fields_of
from . import compiled
from .llvm_ir import INT32, INT64, entry_builder

_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_FROM_THE_C_LIBRARY = ("llvm.", "memcpy", "memmove", "memset")
_registered: set[Callable[..., object]] = set()

Values = list[ir.Value]


class StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct: type = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


class ArrayType(types.Type):
    """A bare pointer. numba's own arrays carry a shape and a count of references through every call."""

    def __init__(self, element: types.Number) -> None:
        self.element = element
        super().__init__(f"rg_gym.array_of_{element}")


register_model(StructType)(models.OpaqueModel)
register_model(ArrayType)(models.OpaqueModel)


def _numba_type(kind: Any) -> types.Type:
    if kind in (int, float):
        return types.int64 if kind is int else types.float64
    element = element_type(kind)
    return StructType(kind) if element is None else ArrayType(numba.from_dtype(element))


def _place(context: BaseContext, builder: ir.IRBuilder, base: ir.Value, kind: types.Type, index: ir.Value) -> ir.Value:
    """Of element `index`, if `base` points at values of this kind."""
    return builder.gep(builder.bitcast(base, context.get_value_type(kind).as_pointer()), [index])


@infer_getattr
class _Fields(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> types.Type | None:
        field = fields_of(struct.struct).get(name)
        return None if field is None else _numba_type(field.kind)


def _field_place(
    context: BaseContext, builder: ir.IRBuilder, struct: StructType, base: ir.Value, name: str
) -> ir.Value:
    field = fields_of(struct.struct)[name]
    start = builder.gep(base, [INT64(field.position * WORD_BYTES)])
    return _place(context, builder, start, _numba_type(field.kind), INT64(0))


@lower_getattr_generic(StructType)
def _get_field(context: BaseContext, builder: ir.IRBuilder, struct: StructType, base: ir.Value, name: str) -> ir.Value:
    return builder.load(_field_place(context, builder, struct, base, name))


@lower_setattr_generic(StructType)
def _set_field(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, args[1], given, _numba_type(fields_of(struct.struct)[name].kind))
    builder.store(value, _field_place(context, builder, struct, args[0], name))


def _typed(function: Callable[..., object], rule: Callable[..., Signature | None]) -> None:
    """Give numba the signature of a function, as `rule` derives it from the types of the arguments."""

    class Template(templates.AbstractTemplate):
        def generic(self, args: tuple[types.Type, ...], keywords: object) -> Signature | None:
            return rule(*args)

    templates.infer_global(function, types.Function(type("Template", (Template,), {"key": function})))


def _item_signature(array: types.Type, index: types.Type) -> Signature | None:
    if not isinstance(array, ArrayType):
        return None
    return array(array, index) if isinstance(index, types.SliceType) else array.element(array, types.int64)


def _assignment_signature(array: types.Type, index: types.Type, value: types.Type) -> Signature | None:
    return types.none(array, types.int64, array.element) if isinstance(array, ArrayType) else None


_typed(operator.getitem, _item_signature)
_typed(operator.setitem, _assignment_signature)
_typed(compiled.call, lambda *args: types.int64(*map(types.unliteral, args)))
_typed(compiled.load, lambda counter: types.int64(counter))
_typed(compiled.fetch_add, lambda counter, amount: types.int64(counter, types.int64))
_typed(compiled.exchange, lambda counter, value: types.int64(counter, types.int64))


@lower_builtin(operator.getitem, ArrayType, types.Integer)
def _get_item(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.load(_place(context, builder, args[0], signature.return_type, args[1]))


@lower_builtin(operator.getitem, ArrayType, types.SliceType)
def _get_rest(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    array, cut = signature.args
    start = context.make_helper(builder, cut, args[1]).start
    return builder.bitcast(_place(context, builder, args[0], array.element, start), args[0].type)


@lower_builtin(operator.setitem, ArrayType, types.Integer, types.Number)
def _set_item(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
    builder.store(args[2], _place(context, builder, args[0], signature.args[2], args[1]))


@lower_builtin(compiled.call, types.VarArg(types.Any))
def _call(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    address, *arguments = args
    function = ir.FunctionType(INT64, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


@lower_builtin(compiled.load, ArrayType)
def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.load_atomic(builder.bitcast(args[0], INT64.as_pointer()), "seq_cst", WORD_BYTES)


@lower_builtin(compiled.fetch_add, ArrayType, types.Integer)
def _fetch_add(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.atomic_rmw("add", builder.bitcast(args[0], INT64.as_pointer()), args[1], "seq_cst")


@lower_builtin(compiled.exchange, ArrayType, types.Integer)
def _exchange(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.atomic_rmw("xchg", builder.bitcast(args[0], INT64.as_pointer()), args[1], "seq_cst")


def function_source(function: Callable[..., int]) -> str:
    """IR whose entry calls the function as C would. Its annotations give the types."""
    for marked in set(compiled.MARKED) - _registered:
        register_jitable(**_OPTIONS)(marked)
        _registered.add(marked)
    hints = typing.get_type_hints(function, include_extras=True)
    signature = types.int64(*(_numba_type(hints[name]) for name in inspect.signature(function).parameters))
    # Not numba.njit, which gives the function back as it is under NUMBA_DISABLE_JIT.
    dispatcher = numba.core.registry.CPUDispatcher(function, targetoptions={"nopython": True, **_OPTIONS})
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature.args]

    module = llvm.parse_assembly(result.library.get_llvm_str())
    module.link_in(llvm.parse_assembly(_entry_source(result.fndesc.mangled_name, signature)))
    missing = [each.name for each in module.functions if each.is_declaration]
    if unknown := [name for name in missing if not name.startswith(_FROM_THE_C_LIBRARY)]:
        raise RuntimeError(f"numba {numba.__version__} made {function.__name__} depend on {unknown}. Please report it.")
    return str(module)


def _entry_source(name: str, signature: Signature) -> str:
    """A function of numba's takes a place for its result and one for an exception, which ours never raise."""
    opaque = ir.IntType(8).as_pointer()
    parameters = [INT64 if kind == types.int64 else opaque for kind in signature.args]
    builder = entry_builder(*parameters)
    result = builder.alloca(INT64)
    exception = builder.alloca(opaque)
    inner = ir.Function(builder.module, ir.FunctionType(INT32, [result.type, exception.type, *parameters]), name)
    builder.call(inner, [result, exception, *builder.function.args])
    builder.ret(builder.load(result))
    builder.module.triple = llvm.get_process_triple()
    return str(builder.module)
