"""Compile LLVM IR for this CPU with numba's LLVM, cache it, and load it."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from numba import config
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from .. import cache

ENTRY = "rg_gym_kernel"

_loaded: dict[str, tuple[int, Any]] = {}  # never unloaded: a helper thread may still be running the code

if hasattr(os, "register_at_fork"):  # a child must not inherit the lock from a thread that it does not have
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@functools.cache
def target() -> tuple[str, str]:
    """The CPU's name and features, as NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override them."""
    if config.CPU_NAME is not None:
        return config.CPU_NAME, config.CPU_FEATURES or ""
    return llvm.get_host_cpu_name(), get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = target()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if architecture.name.startswith("x86") else "default"
    return architecture.create_target_machine(name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


def _parse(source: str) -> Any:
    module = llvm.parse_assembly(source)
    module.triple = llvm.get_process_triple()
    module.verify()
    return module


def assembly(source: str) -> str:
    with global_compiler_lock:
        return _machine().emit_assembly(_parse(source))


@functools.cache
def vector_bytes() -> int:
    """The widest registers that LLVM uses for the target. A CPU's name alone can imply features."""
    probe = "define void @f(<16 x i32>* %p) { %a = load <16 x i32>, <16 x i32>* %p\n %b = mul <16 x i32> %a, %a\n"
    text = assembly(probe + "store <16 x i32> %b, <16 x i32>* %p\n ret void }")
    return 64 if "zmm" in text else 32 if "ymm" in text else 16


def load(key: str, source: Callable[[], str]) -> int:
    """The address of the entry function. `key` must determine the source, which is only asked for on a miss."""
    with global_compiler_lock:
        if key not in _loaded:
            machine = _machine()
            full_key = repr((key, target(), llvm.get_process_triple(), llvmlite.__version__))
            code = cache.fetch(full_key, lambda: machine.emit_object(_parse(source())))
            engine = llvm.create_mcjit_compiler(_parse(""), machine)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine.get_function_address(ENTRY), engine
        return _loaded[key][0]
