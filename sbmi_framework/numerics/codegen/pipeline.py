"""numba compiler pipelines that optimise and generate machine code once, for the outermost function."""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, compiler_machinery, typed_passes
from numba.core.registry import CPUDispatcher

from .lowering import Lowering


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _LoweringPass(typed_passes.BaseNativeLowering):  # type: ignore[misc]
    _name = "sbmi_lowering"
    lowering_class = Lowering


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Skip the per-function passes, which the module-level passes repeat."""

    def _simplify_module(self) -> None:
        """Move variables to registers and remove redundant reference counting, at a fraction of the cost of `-O3`."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        """Replace numba's first round of passes, which inlines the callees before they are simplified."""
        self._simplify_module()
        for function in self._final_module.functions:
            # The wrapper that converts Python objects is often as long as the kernel, and gains little from `-O3`.
            if function.name.startswith("_ZN7cpython"):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _CalleeLibrary(_Library):
    """A library that is simplified, but neither fully optimised nor compiled to machine code."""

    def _optimize_final_module(self) -> None:
        self._simplify_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Compiler(compiler.Compiler):  # type: ignore[misc]
    """The pipeline of a function that is called from Python or by its address."""

    library_class = _Library

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class _CalleeCompiler(Compiler):
    library_class = _CalleeLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        return super().compile_extra(function)


class IRDispatcher(CPUDispatcher):  # type: ignore[misc]
    """Compiles a function that only compiled code calls. It stops at LLVM IR, which is optimised with each caller."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        callee_options = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, {}, options | callee_options, _CalleeCompiler)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result._replace(entry_point=result.fndesc)
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [result.library])
