"""Compile LLVM IR for this CPU with numba's LLVM, cache it, and load it."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm

from .. import cache

ENTRY = "rg_gym_kernel"


class Target(NamedTuple):
    name: str
    features: str


class _Loaded(NamedTuple):
    address: int
    engine: llvm.ExecutionEngine  # owns the memory of the code


_loaded: dict[str, _Loaded] = {}  # never unloaded: a helper thread may still be running the code
_compiling = threading.RLock()

if hasattr(os, "register_at_fork"):  # a child must not inherit the lock from a thread that it does not have
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


@functools.cache
def target() -> Target:
    """This CPU, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES say otherwise."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if name is not None:
        return Target(name, features or "")
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every platform
            features = ""
    return Target(llvm.get_host_cpu_name(), features)


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if architecture.name.startswith("x86") else "default"
    return architecture.create_target_machine(*target(), opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


@functools.cache
def _context() -> llvm.context.ContextRef:
    """Our own, so that nothing is shared with numba compiling on another thread."""
    return llvm.create_context()


def _parse(source: str) -> llvm.ModuleRef:
    module = llvm.parse_assembly(source, _context())
    module.triple = llvm.get_process_triple()
    module.verify()
    return module


def assembly(source: str) -> str:
    with _compiling:
        return _machine().emit_assembly(_parse(source))


@functools.cache
def vector_bytes() -> int:
    """The widest registers that LLVM uses for the target. A CPU's name alone can imply features."""
    probe = """
        define void @square(<16 x i32>* %place) {
            %value = load <16 x i32>, <16 x i32>* %place
            %square = mul <16 x i32> %value, %value
            store <16 x i32> %square, <16 x i32>* %place
            ret void
        }
    """
    text = assembly(probe)
    if "zmm" in text:
        return 64
    return 32 if "ymm" in text else 16


def load(key: str, source: Callable[[], str]) -> int:
    """The address of the entry function. `key` must determine the source, which is only asked for on a miss."""
    with _compiling:
        if key not in _loaded:
            machine = _machine()
            full_key = repr((key, target(), llvm.get_process_triple(), llvmlite.__version__))
            code = cache.fetch(full_key, lambda: machine.emit_object(_parse(source())))
            engine = llvm.create_mcjit_compiler(_parse(""), machine)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = _Loaded(engine.get_function_address(ENTRY), engine)
        return _loaded[key].address
