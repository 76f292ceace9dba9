"""The GPUs that the CUDA tests run on."""

import importlib.util

import pytest
from cuda_stand_in import StandIn

from rg_gym.backends.cuda_kernel import missing_for_cuda


@pytest.fixture
def driver(request):
    """The stand-in for the driver. A test may give its arguments, by indirect parametrisation."""
    if importlib.util.find_spec("numba_cuda") is None:
        pytest.skip("needs numba-cuda")
    with StandIn(**getattr(request, "param", {})).install() as stand_in:
        yield stand_in


@pytest.fixture(params=["stand-in", pytest.param("card", marks=pytest.mark.gpu)])
def gpu(request):
    """Runs a test on the stand-in, and again on a real card if there is one. No test is marked `gpu` another way."""
    if request.param == "stand-in":
        request.getfixturevalue("driver")
    elif reason := missing_for_cuda(initialise=True):
        pytest.skip(reason)
