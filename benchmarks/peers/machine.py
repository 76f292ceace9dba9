"""Describes this machine, and holds every contestant to AVX2 when asked."""

from __future__ import annotations

import os
import platform
import re
import sys
from pathlib import Path

import llvmlite.binding as llvm

AVX2_PROCESSOR = "haswell"  # the first with AVX2, by the name that LLVM and C compilers know
AVX2_ENVIRONMENT = {
    "NUMBA_CPU_NAME": AVX2_PROCESSOR,
    "NUMBA_CPU_FEATURES": "",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}


def restrict_to_avx2() -> None:
    """Starts this program again if need be, since libraries may read the environment on import."""
    if not llvm.get_host_cpu_features().get("avx2"):
        raise SystemExit("--avx2: this processor has no AVX2. Run without the flag.")
    if not held_to_avx2():
        os.execve(sys.executable, sys.orig_argv, os.environ | AVX2_ENVIRONMENT)


def held_to_avx2() -> bool:
    return AVX2_ENVIRONMENT.items() <= os.environ.items()


def c_architecture() -> str:
    return AVX2_PROCESSOR if held_to_avx2() else "native"


def processor_name() -> str:
    listing = Path("/proc/cpuinfo")
    if listing.exists() and (found := re.search(r"^model name\s*: (.+)", listing.read_text(), re.MULTILINE)):
        return found[1]
    return platform.processor() or platform.machine()


def instruction_set() -> str:
    """The widest vector instructions that this processor has."""
    features = llvm.get_host_cpu_features()
    for feature, name in {"avx512f": "AVX-512", "avx2": "AVX2", "neon": "NEON"}.items():
        if features.get(feature):
            return name
    return platform.machine()


def description() -> str:
    text = f"{processor_name()} ({llvm.get_host_cpu_name()}, {instruction_set()}), {os.cpu_count()} cores."
    if held_to_avx2():
        return f"{text} Everything was compiled for AVX2 only."
    if target := os.environ.get("NUMBA_CPU_NAME"):
        return f"{text} rg_gym was compiled for {target}, and its peers for this processor."
    return text
