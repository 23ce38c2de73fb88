"""Runs a program on an NVIDIA GPU as one kernel, with a thread for each member.

`code` writes the program's instructions for LLVM, by the same formulas as the CPU's back end. `kernels` takes
the QP's kernel and its like from numba, and `library` stands in for the C library. `linking` makes PTX of
them all, the `driver` assembles and launches that, and the `executable` brings the members there and back.

All but `blocks`, `driver` and `layout` import llvmlite, and are imported on first use.
"""
