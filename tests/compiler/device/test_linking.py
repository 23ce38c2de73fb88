"""What NVPTX cannot lower is refused before LLVM would end the process over it."""

import pytest

from torchtr.compiler.device.kernels import write_kernel
from torchtr.compiler.device.layout import Unavailable
from torchtr.compiler.device.library import write_library
from torchtr.compiler.device.linking import MIN_LLVM, binding, link, use_own_library, write_ptx

pytestmark = pytest.mark.skipif(binding.llvm_version_info[0] < MIN_LLVM, reason="llvmlite is too old")
CALLER = """
declare double @{0}(double, double)
define void @torchtr_solve(ptr %given) {{
  %a = load double, ptr %given
  %b = call double @{0}(double %a, double %a)
  store double %b, ptr %given
  ret void
}}"""


@pytest.mark.parametrize("name", ["llvm.pow.f64", "hypot"])
def test_an_unknown_call_is_refused_by_name(name):
    with pytest.raises(Unavailable, match=name):
        link([CALLER.format(name)])


def test_a_call_of_the_c_library_goes_to_our_own():
    ptx = write_ptx(link([use_own_library(CALLER.format("llvm.pow.f64")), str(write_library())]))
    assert ".entry torchtr_solve" in ptx and "library_pow" in ptx and ".extern" not in ptx


def test_a_kernel_that_is_not_numbas_is_refused():
    with pytest.raises(Unavailable, match="for the CPU alone"):
        write_kernel(object(), "example")
