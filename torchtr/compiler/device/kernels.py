"""Takes the kernels that a program calls from numba, as code that works in an interleaved workspace.

A kernel takes its rows to be contiguous. So it is given a contiguous picture of the workspace, and each of
its reads and writes is turned into one of the real place: the picture's address times the threads of a warp,
plus the thread's own offset.
"""

import re
from functools import cache
from itertools import count
from typing import Any

from llvmlite import binding

from ...batch.threads import LANES
from ...internals.numba_names import write_unoptimised
from .layout import SPARE_PLACES, WARP, Unavailable
from .linking import hide_all_but, make_machine

WORDS = "double", "i64", "ptr"  # the types that fill one place
VECTOR_TYPE = f"<{LANES} x double>"
_TYPE = "|".join([*WORDS, VECTOR_TYPE])
_READ = re.compile(rf"= load ({_TYPE}), (ptr %[^,\s]+).*")
_WRITE = re.compile(rf"^ +store ({_TYPE}) (.+?), (ptr %[^,\s]+).*", re.MULTILINE)
_VARIABLE = re.compile(rf"= alloca ({'|'.join(WORDS)}), align 8$", re.MULTILINE)
_LIFETIME = re.compile(r"^ +call void @llvm\.lifetime.*", re.MULTILINE)
_CLEARING = re.compile(r"@llvm\.memset[.\w]*\(ptr [^,]*align 8 [^,%]*(%[^,]+), i8 0, (i64 [^,]+),.*")
# numba's function returns through two pointers. It is to take the members from 0 up to 1.
_CALLER = """
declare i32 @"{symbol}"(ptr, ptr, ptr, i64, i64, i64)
define void @{name}(i64 %task, i64 %room) noinline {{
  %result = alloca ptr
  %error = alloca ptr
  %given = inttoptr i64 %task to ptr
  call i32 @"{symbol}"(ptr %result, ptr %error, ptr %given, i64 %room, i64 0, i64 1)
  ret void
}}"""
_HELPERS = f"""
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define internal ptr addrspace(1) @locate(ptr %seen, i64 %place) alwaysinline {{
  %entry = getelementptr double, ptr %seen, i64 %place
  %address = ptrtoint ptr %entry to i64
  %first = mul i64 %address, {WARP}
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %lane = zext i32 %thread to i64
  %start = inttoptr i64 %first to ptr addrspace(1)
  %own = getelementptr double, ptr addrspace(1) %start, i64 %lane
  ret ptr addrspace(1) %own
}}
define internal ptr @below(i64 %room, i64 %places) alwaysinline {{
  %start = inttoptr i64 %room to ptr
  %back = sub i64 0, %places
  %entry = getelementptr double, ptr %start, i64 %back
  ret ptr %entry
}}
define internal void @clear(ptr %seen, i64 %bytes) alwaysinline {{
start:
  %count = lshr i64 %bytes, 3
  br label %test
test:
  %place = phi i64 [0, %start], [%next, %body]
  %goes_on = icmp ult i64 %place, %count
  br i1 %goes_on, label %body, label %end
body:
  %own = call ptr addrspace(1) @locate(ptr %seen, i64 %place)
  store i64 0, ptr addrspace(1) %own
  %next = add i64 %place, 1
  br label %test
end:
  ret void
}}"""


@cache
def write_kernel(kernel: Any, name: str) -> str:
    """Write the module that defines `name(task, room)`, for a kernel from `compile_kernel`."""
    if not hasattr(kernel, "for_a_slice"):
        raise Unavailable(f"its {name} is written for the CPU alone")
    text = _inline(*write_unoptimised(kernel.for_a_slice), name)
    # A variable whose address is chosen among others cannot lie in a register, and so goes below the room.
    spare = count(1)
    text = _VARIABLE.sub(
        lambda _: f"= call ptr @below(i64 %room, i64 {next(spare)})", _LIFETIME.sub("", text)
    )
    if next(spare) > SPARE_PLACES + 1:
        raise Unavailable(f"its {name} has too many variables in memory")
    text = _READ.sub(lambda found: f'= call {found[1]} @"read {found[1]}"({found[2]})', text)
    text = _WRITE.sub(lambda found: f'call void @"write {found[1]}"({found[3]}, {found[1]} {found[2]})', text)
    text = _CLEARING.sub(r"@clear(ptr \1, \2)", text)
    if found := re.search(
        r"(?:= |^ +)(load|store|alloca|atomicrmw|cmpxchg) |call void @llvm\.(mem\w+)", text, re.MULTILINE
    ):
        raise Unavailable(
            f"its {name} has a use of memory ({found[1] or found[2]}) that cannot be interleaved"
        )
    return "\n".join([text, _HELPERS, *map(_write_accessors, (*WORDS, VECTOR_TYPE))])


def _inline(symbol: str, text: str, name: str) -> str:
    """Make the kernel one function. Its own variables then lie in registers, and not behind pointers."""
    # Neither the host's traits nor what was inferred about the picture's pointers hold from here on.
    text = re.sub(r"^target .*|^attributes (#\d+) .*", _replace_attributes, text, flags=re.MULTILINE)
    context = binding.create_context()
    module = binding.parse_assembly(_CALLER.format(symbol=symbol, name=name), context)
    module.link_in(binding.parse_assembly(text, context))
    hide_all_but(module, name)
    for function in module.functions:
        if not function.is_declaration and function.name != name:
            function.add_function_attribute("alwaysinline")
    passes = binding.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_sccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(make_machine(), binding.create_pipeline_tuning_options(0)))
    return str(module)


def _replace_attributes(found: re.Match[str]) -> str:
    return f"attributes {found[1]} = {{ nounwind }}" if found[1] else ""


def _write_accessors(kind: str) -> str:
    read = [f'define internal {kind} @"read {kind}"(ptr %seen) alwaysinline {{']
    write = [f'define internal void @"write {kind}"(ptr %seen, {kind} %value) alwaysinline {{']
    found = "poison"
    for lane in range(LANES if kind == VECTOR_TYPE else 1):
        locate = f"%at{lane} = call ptr addrspace(1) @locate(ptr %seen, i64 {lane})"
        own = f"ptr addrspace(1) %at{lane}"
        if kind == VECTOR_TYPE:
            read += locate, f"%entry{lane} = load double, {own}"
            read.append(f"%found{lane} = insertelement {kind} {found}, double %entry{lane}, i32 {lane}")
            write += locate, f"%entry{lane} = extractelement {kind} %value, i32 {lane}"
            write.append(f"store double %entry{lane}, {own}")
        else:
            read += locate, f"%found{lane} = load {kind}, {own}"
            write += locate, f"store {kind} %value, {own}"
        found = f"%found{lane}"
    return "\n".join([*read, f"ret {kind} {found}", "}", *write, "ret void", "}"])
