"""A stand-in for NVIDIA's driver, so that the real launch path runs with no GPU, and can be made to fail.

All of numba-cuda runs as it would on a card: contexts, allocation, copies, typing, lowering and the packing of
arguments. Only what it calls beneath is replaced: the driver's functions, and the classes of `cuda.core` that wrap
them. A launch runs the kernel's NVVM IR, compiled for this CPU, one thread after another. So it cannot show a race,
the rounding of NVIDIA's math library, or any timing.

It is stricter than a card. It refuses memory and kernels of another context, fills new memory with rubbish, and
notices a write beyond either end of an allocation.
"""

import contextlib
import ctypes
import dataclasses
import functools
import hashlib
import itertools
import os
import re
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
import pytest

from rg_gym.backends import cuda_kernel
from rg_gym.codegen import cache

MAX_BLOCKS = 2**31 - 1
_FENCE = 256  # bytes on each side of an allocation
_RUBBISH = 0xA5
_FIRST_CONTEXT = 0x1000


class Launch(NamedTuple):
    device: int
    blocks: int
    block_size: int
    scalars: list  # the kernel's arguments, other than its arrays


class Allocation(NamedTuple):
    device: int
    memory: np.ndarray  # with both fences


class DriverError(Exception):
    """As `cuda.core` raises them: with the driver's code in the text."""


@dataclasses.dataclass
class Image:
    """In place of a cubin. numba-cuda pickles it with the kernel."""

    arch: str
    modules: list  # of NVVM IR
    cubin: object = None  # the real one, if NVIDIA's compiler was used
    log: str = ""

    @property
    def handle(self):
        return id(self)

    def get_kernel(self, name):
        driver = StandIn.installed
        driver.check("cuLibraryLoadData")
        device = driver.current_device()
        if self.arch.rstrip("a") != "sm_{}{}".format(*driver.capabilities[device]):
            raise DriverError("CUDA_ERROR_NO_BINARY_FOR_GPU")
        attributes = dict.fromkeys(["num_regs", "const_size_bytes", "local_size_bytes", "shared_size_bytes"], 0)
        return SimpleNamespace(
            handle=self.handle,
            attributes=SimpleNamespace(**attributes, max_threads_per_block=1024),
            loaded=driver.loaded.setdefault(self.handle, SimpleNamespace(device=device, is_valid=True)),
            run=_compile_for_host(tuple(self.modules), name),
        )


class StandIn:
    """The driver of a machine with a GPU of each of these compute capabilities.

    With `real_compiler`, NVVM and the linker also compile each kernel, as they would for a card. That takes seconds.

    Attributes:
        failures: The error that a function of the driver gives from now on, as in {"cuMemAlloc": "OUT_OF_MEMORY"}.
        before_launch: Called with each `Launch`.
        launches: All so far.
        images: Every kernel that was compiled, and so not found in a cache.
        calls: The name of each function of the driver that was called.
    """

    installed = None

    def __init__(self, capabilities=((8, 6), (8, 6)), real_compiler=False):
        self.capabilities = capabilities
        self.real_compiler = real_compiler
        self.failures = {}
        self.before_launch = lambda launch: None
        self.launches = []
        self.images = []
        self.calls = []
        self.allocations = {}
        self.loaded = {}
        self._started_in = None
        self._threads = threading.local()
        self._one_launch = threading.Lock()
        self._modules = {}

    @contextlib.contextmanager
    def install(self):
        """Put it beneath numba-cuda, which forgets any real driver meanwhile."""
        from cuda.bindings import driver as binding
        from numba.cuda import dispatcher
        from numba.cuda.cudadrv import devices, driver, nvvm

        state = dict(vars(driver.driver))
        vars(driver.driver).clear()
        vars(driver.driver).update(devices={}, is_initialized=False, initialization_error=None, pid=None)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(StandIn, "installed", self)
            for name in filter(lambda name: name.startswith("cu"), dir(StandIn)):
                if hasattr(binding, name):
                    patch.setattr(binding, name, self._entry(name))
            device_list = type(devices.gpus)
            patch.setattr(device_list, "lst", property(functools.cache(device_list.lst.fget.__wrapped__)))
            patch.setattr(driver, "ExperimentalDevice", self._device)
            patch.setattr(driver, "ExperimentalStream", SimpleNamespace(from_handle=lambda handle: handle))
            patch.setattr(driver, "Linker", functools.partial(self._linker, driver.Linker))
            patch.setattr(nvvm, "compile_ir", functools.partial(self._compile_ir, nvvm.compile_ir))
            patch.setattr(dispatcher, "LaunchConfig", SimpleNamespace)
            patch.setattr(dispatcher, "launch", self._launch)
            patch.setattr(cuda_kernel, "has_driver", lambda: True)
            patch.setattr(cuda_kernel, "_started_in", None)
            patch.setattr("rg_gym.backends.cuda_launch._kernels", {})
            try:
                yield self
            finally:
                self.failures.clear()
                # Nothing may be freed later, through another driver.
                for context in filter(None, (device.primary_context for device in driver.driver.list_devices())):
                    for memory in list(context.memory_manager.allocations.values()):
                        memory.is_managed = False
                        memory._finalizer.detach()
                    context.reset()
                vars(driver.driver).clear()
                vars(driver.driver).update(state)

    def check(self, name):
        self.calls.append(name)
        if self._started_in not in (None, os.getpid()):
            raise DriverError("CUDA_ERROR_NOT_INITIALIZED")
        if name in self.failures:
            raise DriverError(f"CUDA_ERROR_{self.failures[name]}")

    def current_device(self):
        if not self._stack:
            raise DriverError("CUDA_ERROR_INVALID_CONTEXT")
        return self._stack[-1]

    @property
    def _stack(self):
        """The devices whose contexts this thread has pushed."""
        return vars(self._threads).setdefault("stack", [])

    def _entry(self, name):
        """A function as `cuda.bindings` has it, which returns a code and then its results."""
        from cuda.bindings.driver import CUresult

        def entry(*arguments):
            try:
                self.check(name)
                result = getattr(self, name)(*arguments)
            except DriverError as error:
                return (getattr(CUresult, str(error)),)
            return CUresult.CUDA_SUCCESS, *(result if isinstance(result, tuple) else [result])

        entry.__name__ = name
        return entry

    # The driver's functions.

    def cuInit(self, flags):
        self._started_in = os.getpid()

    def cuDeviceGetCount(self):
        return len(self.capabilities)

    def cuCtxGetCurrent(self):
        return _context(self._stack[-1] if self._stack else None)

    def cuCtxGetDevice(self):
        return self.current_device()

    def cuCtxPushCurrent(self, context):
        self._stack.append(int(context) - _FIRST_CONTEXT)

    def cuCtxPopCurrent(self):
        return _context(self._stack.pop())

    def cuDevicePrimaryCtxRelease(self, device):
        pass

    def cuDevicePrimaryCtxReset(self, device):
        self.allocations = {start: each for start, each in self.allocations.items() if each.device != device}

    def cuLibraryUnload(self, handle):
        self.loaded.pop(handle, SimpleNamespace()).is_valid = False

    def cuMemGetInfo(self):
        return 2**33, 2**33

    def cuMemAlloc(self, size):
        from cuda.bindings.driver import CUdeviceptr

        memory = np.full(size + 2 * _FENCE, _RUBBISH, np.uint8)
        self.allocations[memory.ctypes.data + _FENCE] = Allocation(self.current_device(), memory)
        return CUdeviceptr(memory.ctypes.data + _FENCE)

    def cuMemFree(self, pointer):
        self.allocations.pop(int(pointer), None)

    def cuMemcpyHtoD(self, target, source, size):
        self._owned(target, size)
        ctypes.memmove(target, source, size)

    def cuMemcpyDtoH(self, target, source, size):
        self._owned(source, size)
        ctypes.memmove(target, source, size)

    def _owned(self, pointer, size):
        """The allocation of the current context that holds these bytes."""
        for start, (device, memory) in list(self.allocations.items()):
            if device == self.current_device() and start <= pointer <= start + len(memory) - 2 * _FENCE - size:
                return memory
        raise DriverError("CUDA_ERROR_ILLEGAL_ADDRESS")

    # The parts of `cuda.core` that numba-cuda uses.

    def _device(self, number):
        # The name keeps our images apart in the disk cache, from a card's and from those of an older stand-in.
        digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
        return SimpleNamespace(
            device_id=number,
            compute_capability=self.capabilities[number],
            name=f"Stand-in {digest} {self.real_compiler}",
            uuid=str(number),
            context=SimpleNamespace(handle=_context(number)),
            set_current=lambda: self._stack[-1:] == [number] or self._stack.append(number),
        )

    def _compile_ir(self, compile_ir, modules, **options):
        self.check("nvvmCompileProgram")
        code = compile_ir(modules, **options) if self.real_compiler else f"// {len(self._modules)}".encode()
        self._modules[code] = modules
        return code

    def _linker(self, real_linker, code, options):
        def link(target):
            image = Image(options.arch, self._modules[code.code])
            if self.real_compiler:
                linker = real_linker(code, options=dataclasses.replace(options, verbose=True, no_cache=True))
                image.cubin = linker.link(target)
                image.log = linker.get_info_log()
                linker.close()
            if target != "cubin":
                return image.cubin
            self.images.append(image)
            return image

        return SimpleNamespace(link=link, get_info_log=str, get_error_log=str, close=lambda: None)

    def _launch(self, stream, config, kernel, *arguments):
        self.check("cuLaunchKernel")
        (blocks, *rest_of_grid), (block_size, *rest_of_block) = config.grid, config.block
        if not (0 < blocks <= MAX_BLOCKS and 0 < block_size <= 1024 and {*rest_of_grid, *rest_of_block} == {1}):
            raise DriverError("CUDA_ERROR_INVALID_VALUE")
        if kernel.loaded.device != self.current_device() or not kernel.loaded.is_valid:
            raise DriverError("CUDA_ERROR_INVALID_HANDLE")
        # numba passes a flat array as seven Python integers, and a scalar as a ctypes value.
        words = list(itertools.takewhile(lambda argument: isinstance(argument, int), arguments))
        arrays = np.reshape(words, (-1, 7)).tolist()
        memories = [self._owned(pointer, size * item_size) for _, _, size, item_size, pointer, _, _ in arrays]
        scalars = [argument.value for argument in arguments[len(words) :]]
        launch = Launch(self.current_device(), blocks, block_size, scalars)
        self.before_launch(launch)
        with self._one_launch:
            self.launches.append(launch)
            # A card promises no order of threads, so every other launch runs them backward.
            kernel.run(np.array(words + scalars, np.int64), blocks, block_size, len(self.launches) % 2)
        if any((np.r_[memory[:_FENCE], memory[-_FENCE:]] != _RUBBISH).any() for memory in memories):
            raise DriverError("CUDA_ERROR_ILLEGAL_ADDRESS")


def _context(device):
    from cuda.bindings.driver import CUcontext

    return CUcontext(0 if device is None else _FIRST_CONTEXT + device)


# What NVVM provides, and a loop over the grid. `arguments` has a 64-bit word for each parameter of the kernel.
_GRID = """
@tid = internal global i32 0
@ctaid = internal global i32 0
@ntid = internal global i32 0
{registers}
define void @gpu.membar.gl() {{
    ret void
}}
declare void @"{name}"({types})
define void @{entry}(i64* %arguments, i32 %blocks, i32 %size, i32 %backward) {{
start:
    {unpack}
    store i32 %size, i32* @ntid
    %count = mul i32 %blocks, %size
    %last = sub i32 %count, 1
    %is_backward = icmp ne i32 %backward, 0
    br label %thread
thread:
    %turn = phi i32 [0, %start], [%next, %thread]
    %from_end = sub i32 %last, %turn
    %index = select i1 %is_backward, i32 %from_end, i32 %turn
    %block = udiv i32 %index, %size
    %within = urem i32 %index, %size
    store i32 %block, i32* @ctaid
    store i32 %within, i32* @tid
    call void @"{name}"({values})
    %next = add i32 %turn, 1
    %more = icmp ult i32 %next, %count
    br i1 %more, label %thread, label %done
done:
    ret void
}}
"""
_REGISTER = """
define i32 @gpu.read.ptx.sreg.{0}.x() {{
    %value = load i32, i32* @{0}
    ret i32 %value
}}
define i32 @gpu.read.ptx.sreg.{0}.y() {{
    ret i32 {1}
}}
define i32 @gpu.read.ptx.sreg.{0}.z() {{
    ret i32 {1}
}}
"""


@functools.cache
def _compile_for_host(modules, name):
    """`run(arguments, blocks, block_size, backward)` for the kernel `name` in these modules of NVVM IR."""

    def source():
        linked, *others = (llvm.parse_assembly(_for_host(text)) for text in modules)
        types = [str(argument.type) for argument in linked.get_function(name).arguments]
        unpack = []
        for index, kind in enumerate(types):
            unpack.append(f"%place{index} = getelementptr i64, i64* %arguments, i64 {index}")
            unpack.append(f"%a{index} = load {kind}, {kind if kind == 'ptr' else kind + '*'} %place{index}")
        grid = _GRID.format(
            registers="".join(map(_REGISTER.format, ("tid", "ctaid", "ntid"), (0, 0, 1))),
            name=name,
            entry=cache.ENTRY,
            types=", ".join(types),
            unpack="\n".join(unpack),
            values=", ".join(f"{kind} %a{index}" for index, kind in enumerate(types)),
        )
        for module in [*others, llvm.parse_assembly(grid)]:
            linked.link_in(module)
        missing = [each.name for each in linked.functions if each.is_declaration]
        assert not [name for name in missing if name.startswith(("gpu.", "_Z"))]  # a call of one would crash
        return str(linked)

    code = cache.load(repr(("stand-in", Path(__file__).read_text("utf-8"), modules)), source)
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int32] * 3)(code)

    def run(arguments, *grid):
        function(arguments.ctypes.data, *grid)

    run.code = code  # which stays loaded only while it is referred to
    return run


def _for_host(text):
    """Replace what only NVVM understands: its target, its intrinsics, its math library and inline PTX."""
    text = re.sub(r"^(target |!nvvm|@\"llvm\.used\").*", "", text, flags=re.MULTILINE)
    text = text.replace('@"llvm.nvvm.', '@"gpu.').replace('@"__nv_', '@"').replace("linkonce_odr", "weak_odr")
    return re.sub(r'call i32 asm\s[^"]*"ld\.global\.cv[^"]*",\s*"[^"]*"\s*\((.*)\)', r"load volatile i32, \1", text)
