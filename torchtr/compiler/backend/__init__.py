"""Runs assembled programs.

`instructions` and `series` say what each instruction does, as code for LLVM. From them come both tiers: the
interpreter's `handlers`, which read their operands' places from the code, and `machine_code`, which has those
built in. So the two give the same numbers to the last bit. The `scheduler` runs the members of a batch.

All but `layout` import llvmlite or numba, and are imported on first use.
"""
