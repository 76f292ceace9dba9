"""Compile LLVM IR for this CPU, store the code in a per-user disk cache, and load it.

The cache is only ever an aid: any fault in it means compiling again.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import re
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm
import platformdirs

MAX_BYTES = 256 * 2**20
_BLOCK = 4096  # what the smallest file takes on most disks
_DIGEST = 16  # hex digits in the name of a folder of ours
_CHECKSUM = 32  # bytes

# Pruning deletes a file only if both it and its folder are named as we name them: users keep other things nearby.
_PREFIX = "rg_gym_"
_OUR_FOLDER = re.compile(f"{_PREFIX}[0-9a-f]{{{_DIGEST}}}")
_OUR_FILE = re.compile(rf"{_PREFIX}[0-9a-f]{{32}}\.(bin|[0-9a-f]{{32}})")

ENTRY = "rg_gym_kernel"  # the one function that a compiled module exports
_SPARE = 32  # pieces of code that stay loaded though nothing uses them, since envs are often made again

_PACKAGE = Path(__file__).parent.parent
_COMPILED_FROM = ("tracing", "model", "codegen", "analysis", "certificate", "backends", "governor")


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(path for name in _COMPILED_FROM for path in (_PACKAGE / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGEST]


def folder() -> Path:
    """Named after our own source, so that editing any helper leaves the old code behind."""
    root = os.environ.get("RG_GYM_CACHE_DIR") or platformdirs.user_cache_dir("rg_gym")
    return Path(root) / f"{_PREFIX}{_source_digest()}"


def name_for(key: str) -> str:
    """The stem of a key's file."""
    return _PREFIX + hashlib.sha256(key.encode()).hexdigest()[:32]


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, from disk if it is there and whole."""
    path = folder() / f"{name_for(key)}.bin"

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + content).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM] == checksum(stored[_CHECKSUM:]):
            mark_used(path)
            return stored[_CHECKSUM:]
    content = build()
    if store(path, checksum(content) + content):
        prune()
    return content


def store(path: Path, content: bytes) -> bool:
    """Write a file in one piece, so that processes may start at once. False if there is nowhere to write."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        return False
    return True


def mark_used(path: Path) -> None:
    """Set the time of access ourselves, since many disks are mounted not to."""
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


class _Entry(NamedTuple):
    used: int
    size: int
    path: Path


def prune() -> None:
    """Drop the least recently used files, of any version of rg_gym, until the rest fit in `MAX_BYTES`."""
    entries = []
    with contextlib.suppress(OSError):
        ours = [path for path in folder().parent.iterdir() if _OUR_FOLDER.fullmatch(path.name)]
        entries = [entry for top in ours for entry in _entries(top)]
    excess = sum(entry.size for entry in entries) - MAX_BYTES
    for entry in sorted(entries):
        if excess <= 0:
            break
        excess -= entry.size
        with contextlib.suppress(OSError):
            entry.path.unlink()
            for parent in entry.path.parents:
                if parent in (folder(), folder().parent):
                    break
                parent.rmdir()  # fails unless that was its last file


def _entries(top: Path) -> list[_Entry]:
    """Our files below a folder. Links are not followed, since what they lead to is not ours."""
    entries = []
    for parent, _, names in os.walk(top) if not top.is_symlink() else ():
        for name in filter(_OUR_FILE.fullmatch, names):
            path = Path(parent, name)
            with contextlib.suppress(OSError):  # another process may be pruning too
                status = path.lstat()
                entries.append(_Entry(max(status.st_atime_ns, status.st_mtime_ns), max(status.st_size, _BLOCK), path))
    return entries


class Target(NamedTuple):
    """A processor, as LLVM names it and its instruction sets."""

    name: str
    features: str


class _Lease:
    """Lives as long as anything may run a piece of code. An integer could not be referred to weakly."""


class Code(int):
    """The address of an entry function. The code stays loaded for as long as this object lives.

    A `Struct` that is given it keeps it. A plain `int` or a ctypes function made from it does not.
    """

    lease: _Lease


@dataclasses.dataclass
class _Loaded:
    address: int
    engine: llvm.ExecutionEngine  # owns the memory of the code
    lease: Callable[[], _Lease | None] = lambda: None  # a weak reference


_loaded: dict[str, _Loaded] = {}  # by key, from the least recently asked for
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


def new_machine() -> llvm.TargetMachine:
    """LLVM's description of the `target`."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if architecture.name.startswith("x86") else "default"
    return architecture.create_target_machine(*target(), opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


@functools.cache
def _context() -> llvm.context.ContextRef:
    """For the engines. It is our own, so that nothing is shared with numba compiling on another thread."""
    return llvm.create_context()


@contextlib.contextmanager
def _compiler(source: str) -> Iterator[tuple[llvm.TargetMachine, llvm.ModuleRef]]:
    """A machine and a module for one use. A machine that has compiled holds a megabyte, and a context only grows."""
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module, new_machine() as machine:
        module.triple = llvm.get_process_triple()
        module.verify()
        yield machine, module


def assembly(source: str) -> str:
    """What some IR compiles to, as text."""
    with _compiling, _compiler(source) as (machine, module):
        return machine.emit_assembly(module)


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


def load(key: str, source: Callable[[], str]) -> Code:
    """The entry function of some IR, from memory, from disk or freshly compiled.

    Args:
        key: Text that determines the IR.
        source: Gives the IR. It is only called if the code has to be compiled.
    """
    with _compiling:
        loaded = _loaded.pop(key) if key in _loaded else _link(key, source)
        _loaded[key] = loaded
        code = Code(loaded.address)
        code.lease = loaded.lease() or _Lease()
        loaded.lease = weakref.ref(code.lease)
        _unload_unused()
        return code


def _link(key: str, source: Callable[[], str]) -> _Loaded:
    def compile_source() -> bytes:
        with _compiler(source()) as (machine, module):
            return machine.emit_object(module)

    machine_code = fetch(repr((key, target(), llvm.get_process_triple(), llvmlite.__version__)), compile_source)
    empty = llvm.parse_assembly("", _context())
    empty.triple = llvm.get_process_triple()
    engine = llvm.create_mcjit_compiler(empty, new_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return _Loaded(engine.get_function_address(ENTRY), engine)


def _unload_unused() -> None:
    """Done under our lock, and not by the garbage collector, which could be inside LLVM when another thread forks."""
    unused = [key for key, loaded in _loaded.items() if loaded.lease() is None]
    for key in unused[: max(len(unused) - _SPARE, 0)]:
        _loaded.pop(key).engine.close()
