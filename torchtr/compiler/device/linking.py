"""Links a thread's modules, and makes PTX of them."""

import re
from collections.abc import Sequence
from typing import Any

from llvmlite import binding

from .. import operations as op
from .layout import ENTRY_NAME, Unavailable
from .library import name_function

MIN_LLVM = 20  # for the device's clock, and for pointers without types
MIN_CAPABILITY = 7, 0  # The driver assembles PTX for any later device.
# What NVPTX has instructions for. LLVM ends the process on much else, so a module is checked first.
LOWERED = re.compile(
    r"llvm\.(nvvm\.read\.ptx\.sreg|sqrt|fabs|floor|ceil|trunc|rint|copysign|fma|fmuladd|abs|[su]min|[su]max"
    r"|minnum|maxnum|assume|lifetime|experimental\.noalias|is\.fpclass|ctpop|usub\.sat|scmp|ucmp)\b"
)
_LIBRARY_CALL = re.compile(
    rf"^(?!declare)(.*)@(?:llvm\.)?(sqrt|{'|'.join(op.TRANSCENDENTAL)})(?:\.f64)?\(", re.MULTILINE
)


def make_machine() -> Any:
    if binding.llvm_version_info[0] < MIN_LLVM:
        raise Unavailable("it needs llvmlite 0.45 or later")
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple("nvptx64-nvidia-cuda")
    except RuntimeError:
        raise Unavailable("this build of llvmlite lacks the NVPTX target") from None
    return target.create_target_machine(cpu="sm_{}{}".format(*MIN_CAPABILITY), opt=1)


def hide_all_but(module: Any, name: str) -> None:
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != name:
            value.linkage = "internal"


def use_own_library(text: str) -> str:
    """Turn a module's calls of the C library, and of LLVM's names for that, into calls that a device has."""
    declared = {}

    def rename(found: re.Match[str]) -> str:
        name = "llvm.sqrt.f64" if found[2] == "sqrt" else name_function(found[2])
        declared[name] = f"declare double @{name}({', '.join(['double'] * op.ENTRYWISE[found[2]])})"
        return f"{found[1]}@{name}("

    text = _LIBRARY_CALL.sub(rename, text)
    return "\n".join(
        [text, *(line for name, line in declared.items() if f"declare double @{name}(" not in text)]
    )


def link(texts: Sequence[str]) -> str:
    """Give one optimised module, which needs nothing from outside but the device's own instructions."""
    machine, context = make_machine(), binding.create_context()
    module, *others = modules = [binding.parse_assembly(text, context) for text in texts]
    for part in modules:
        part.triple, part.data_layout = machine.triple, str(machine.target_data)
    for other in others:
        module.link_in(other)
    hide_all_but(module, ENTRY_NAME)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    for function in module.functions:
        if function.is_declaration and not LOWERED.match(function.name):
            raise Unavailable(f"NVPTX has no instruction for {function.name}")
    return str(module)


def write_ptx(linked: str) -> str:
    text = linked.replace(f"define void @{ENTRY_NAME}(", f"define ptx_kernel void @{ENTRY_NAME}(")
    return str(make_machine().emit_assembly(binding.parse_assembly(text, binding.create_context())))
