"""Teach numba our structs and primitives, and have it turn a marked function into LLVM IR.

All use of numba's internals is here, and the module is only imported when the cache has no code for a function.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import inspect
import operator
import typing
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import compiler
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.funcdesc import FunctionDescriptor
from numba.core.registry import cpu_target
from numba.core.typing import Signature, templates
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from . import cache, structs
from .cache import ENTRY
from .llvm import INT32, INT64, entry_builder
from .structs import WORD_BYTES, Struct, element_type, fields_of

_FROM_THE_C_LIBRARY = ("llvm.", "memcpy", "memmove", "memset")
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}

Values = list[ir.Value]


class StructType(types.Type):
    """A pointer to the words of a `Struct`."""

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
    if kind in _SCALARS:
        return _SCALARS[kind]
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
_typed(structs.call, lambda *args: types.int64(*map(types.unliteral, args)))
_typed(structs.load, lambda counter: types.int64(counter))
_typed(structs.fetch_add, lambda counter, amount: types.int64(counter, types.int64))
_typed(structs.exchange, lambda counter, value: types.int64(counter, types.int64))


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


@lower_builtin(structs.call, types.VarArg(types.Any))
def _call(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    address, *arguments = args
    function = ir.FunctionType(INT64, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


@lower_builtin(structs.load, ArrayType)
def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.load_atomic(builder.bitcast(args[0], INT64.as_pointer()), "seq_cst", WORD_BYTES)


@lower_builtin(structs.fetch_add, ArrayType, types.Integer)
def _fetch_add(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.atomic_rmw("add", builder.bitcast(args[0], INT64.as_pointer()), args[1], "seq_cst")


@lower_builtin(structs.exchange, ArrayType, types.Integer)
def _exchange(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
    return builder.atomic_rmw("xchg", builder.bitcast(args[0], INT64.as_pointer()), args[1], "seq_cst")


def _extreme(relation: str) -> Callable[..., object]:
    """`min` or `max` of numbers, as in Python. numba's own compile a function for each pair of types, which is slow."""

    def primitive(*numbers: float) -> float:
        raise NotImplementedError("This only runs compiled.")

    def signature_for(*args: types.Type) -> Signature:
        common = types.float64 if any(isinstance(arg, types.Float) for arg in args) else types.int64
        return common(*[common] * len(args))

    def write(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        compare = builder.fcmp_ordered if signature.return_type == types.float64 else builder.icmp_signed
        return functools.reduce(lambda best, other: builder.select(compare(relation, other, best), other, best), args)

    _typed(primitive, signature_for)
    lower_builtin(primitive, types.VarArg(types.Number))(write)
    return primitive


# These take the place of Python's in our functions alone, so that users' own numba code is left as it is.
_BUILTINS = {"min": _extreme("<"), "max": _extreme(">")}


def _signature(function: Callable[..., object]) -> Signature:
    hints = typing.get_type_hints(function, include_extras=True)
    parameters = [_numba_type(hints[name]) for name in inspect.signature(function).parameters]
    return _numba_type(hints["return"])(*parameters)


class _Unit:
    """Marked functions compiled into one library, which is optimised once.

    numba's own way gives each function a library with a copy of all that it calls, and takes three times as long.
    """

    current: _Unit  # numba's lock lets one be compiled at a time

    def __init__(self, name: str) -> None:
        self.library = cpu_target.target_context.codegen().create_library(name)
        self.library._optimize_functions = lambda module: None  # `optimised` does it once, for all
        self._compiled: dict[Callable[..., object], FunctionDescriptor] = {}

    def add(self, function: Callable[..., object]) -> FunctionDescriptor:
        if function not in self._compiled:
            flags = compiler.Flags()
            flags.error_model = "numpy"  # so that division raises nothing
            flags.no_rewrites = True  # they are for arrays
            flags.no_compile = True
            flags.no_cpython_wrapper = True
            flags.no_cfunc_wrapper = True
            signature = _signature(function)
            self._compiled[function] = compiler.compile_extra(
                cpu_target.typing_context,
                cpu_target.target_context,
                FunctionType(function.__code__, function.__globals__ | _BUILTINS),
                signature.args,
                signature.return_type,
                flags,
                locals={},
                library=self.library,
            ).fndesc
        return self._compiled[function]

    def optimised(self, entry_source: str) -> llvm.ModuleRef:
        """The whole library behind an entry. numba's `finalize` would optimise it twice, and make code for itself."""
        module = self.library._final_module
        module.link_in(llvm.parse_assembly(entry_source))
        for library in set(self.library._linking_libraries) - {self.library}:
            module.link_in(library._get_module_for_linking(), preserve=True)
        for each in module.functions:
            if each.name != ENTRY and not each.is_declaration:
                each.linkage = "internal"  # so that what has been inlined is dropped
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = False  # our loops are short
        options.loop_vectorization = False
        with cache.new_machine() as machine:
            passes = llvm.create_pass_builder(machine, options)
            passes.getModulePassManager().run(module, passes)
        return module


@functools.cache
def _register(function: Callable[..., object]) -> None:
    """Let other marked functions call this one."""
    signature = _signature(function)
    _typed(function, lambda *args: signature)

    @lower_builtin(function, *signature.args)
    def call(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        _, result = context.call_internal_no_propagate(builder, _Unit.current.add(function), signature, args)
        return result


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Users set NUMBA_DISABLE_JIT to debug their own code, but ours only runs compiled."""
    numba.config.reload_config()  # now, or numba would read the variable again while it compiles
    was_disabled = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = was_disabled


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """numba makes so many objects that looking for garbage among them takes a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def function_source(function: Callable[..., int]) -> str:
    """IR whose entry calls the function as C would. Annotations give the types."""
    with global_compiler_lock, _jit_enabled(), _no_collections():
        for marked in structs.MARKED:
            _register(marked)
        _Unit.current = unit = _Unit(function.__name__)
        name = unit.add(function).mangled_name
        module = unit.optimised(_entry_source(name, _signature(function)))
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
