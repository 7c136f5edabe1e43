"""From a module of LLVM IR to an object file, for this machine or another."""

from collections.abc import Collection
from typing import Any

import llvmlite.binding as llvm


def optimise(module: Any, machine: Any, exported: Collection[str], widen_loops: bool) -> None:
    """Only the `exported` functions stay visible. `widen_loops` unrolls and vectorises them."""
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = widen_loops
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    for function in module.functions:
        if function.is_declaration and function.name.startswith(("numba_", "NRT_")):
            raise TypeError(f"a kernel cannot use numba's runtime, and this needs {function.name}")
