"""The CUDA kernel's source, and what NVIDIA's compiler and linker make of it."""

import re

import numpy as np
import pytest
from support import lag, pendulum

import rg_gym
from rg_gym import ReferenceGovernor
from rg_gym.backends.cuda_kernel import _TEMPLATES, kernel_function, kernel_source
from rg_gym.backends.interface import KernelVariant
from rg_gym.plants import fuel_cell

CAPABILITIES = [(7, 5), (8, 6), (9, 0)]


@pytest.fixture
def compile_afresh(driver, monkeypatch):
    """Compile as for a launch, but past the cache, and give numba-cuda's code library."""
    from rg_gym.backends import cuda_launch

    monkeypatch.setattr(cuda_launch, "_load", lambda source, precision, _: cuda_launch._compile(source, precision))

    def library(plant, variant):
        (overload,) = cuda_launch.compile_kernel(plant._analysis, "float32", variant).dispatcher.overloads.values()
        return overload.library

    return library


def registers_of(image):
    assert "0 bytes spill stores, 0 bytes spill loads" in image.log
    assert set(re.findall(r"(\d+) bytes stack frame", image.log)) == {"0"}
    return int(re.search(r"Used (\d+) registers", image.log)[1])


def check_final_ptx(ptx):
    assert ".f64" not in ptx
    # The loads that tell a thread to stop must lie inside a loop: after a label, and before a jump back to it.
    loops = [(ptx.index(f"{jump[1]}:"), jump.start()) for jump in re.finditer(r"bra(?:\.uni)?\s+(\S+);", ptx)]
    polls = [poll.start() for poll in re.finditer(r"ld\.global\.cv", ptx)]
    assert len(polls) >= 2
    assert all(any(start < poll < end for start, end in loops) for poll in polls)


@pytest.mark.parametrize("driver", [{"real_compiler": True}], indirect=True)
def test_the_fuel_cell_links_with_no_float64_and_no_spills(driver, compile_afresh):
    library = compile_afresh(fuel_cell(), KernelVariant())
    for capability in CAPABILITIES:
        target = (*capability, "a" if capability >= (9, 0) else "")  # as numba-cuda names it for a launch
        registers = registers_of(library.get_cubin(target))
        print(f"sm_{capability[0]}{capability[1]}: {registers} registers")
        assert registers <= 128
    check_final_ptx(library.get_lto_ptx())  # which raises unless the link was optimised


@pytest.mark.parametrize("driver", [{"real_compiler": True}], indirect=True)
@pytest.mark.slow
def test_look_ups_and_gaussian_noise_link_too(driver, compile_afresh):
    plant = pendulum(disturbance=rg_gym.Gaussian([0, 0.01]), state_error=rg_gym.Recorded(np.eye(2)))
    library = compile_afresh(plant, KernelVariant(explicit=True, has_allowance=True))
    assert registers_of(library.get_cubin()) <= 128
    check_final_ptx(library.get_lto_ptx())


@pytest.mark.parametrize("driver", [{"capabilities": [(5, 0)]}], indirect=True)
def test_a_card_that_is_too_old_is_named_as_the_cause(driver, monkeypatch):
    monkeypatch.setattr("numba.cuda.cudadrv.nvrtc.get_supported_ccs", lambda: ((7, 5), (8, 6)))
    with pytest.raises(RuntimeError, match=r'cannot compile for this GPU.*5\.0 is not supported.*backend="cpu"'):
        ReferenceGovernor(lag(), backend="cuda").decide([0.0], 0.0, 0.5)


@pytest.mark.parametrize("driver", [{"real_compiler": True}], indirect=True)
def test_compiled_words_wrap_around_as_in_the_simulator(driver):
    """The CUDA compiler folds each operation on constants, so its result can be read in the PTX."""
    from numba import cuda

    a, b = 0xFEDCBA98, 0xFFFFFF07
    expected = {"add": a + b, "sub": a - b, "mul": a * b, "xor": a ^ b, "scale": a * b >> 32}
    expected |= {"and": a & b, "or": a | b, "shl": a << 9, "lshr": a >> 9}
    lines = []
    for index, name in enumerate(expected):
        word = _TEMPLATES[f"word_{name}"].format(f"u32({a})", f"u32({9 if 'sh' in name else b})")
        lines.append(f"    out[{index}] = u64({word}) + u64({(index + 1) << 40})")  # any bit above 32 would show
    kernel = kernel_function("\n".join(["def kernel(out):", *lines]), "float32")
    wrapped = [value % 2**32 + ((index + 1) << 40) for index, value in enumerate(expected.values())]

    kernel(interpreted := np.zeros(len(lines), np.uint64))
    assert interpreted.tolist() == wrapped
    ptx, _ = cuda.compile_ptx(kernel, "void(uint64[::1])", cc=(8, 6))
    assert set(wrapped) <= set(map(int, re.findall(r"\b\d{13,}\b", ptx)))


def test_no_text_of_the_users_reaches_the_source():
    name = "evil'); import os #"
    plant = lag(outputs=lambda x, v: {name: x[0]}, limits={name: (-1, 1)}, states=[name])
    assert "evil" not in kernel_source(plant._analysis, "float32", KernelVariant())


def test_substeps_do_not_lengthen_the_source():
    lengths = [
        kernel_source(pendulum(substeps=n)._analysis, "float32", KernelVariant()).count("\n") for n in (1, 2, 16)
    ]
    assert lengths[1] == lengths[2] < 1.2 * lengths[0]
