"""Functions that only kernels call, which need no machine code of their own.

numba would optimise and assemble each one with all that it calls, and then again within each
caller. That was half the wait for a first fit.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Named here, so that a numba without them fails this import and compiles in its own way.
_ = JITCodeLibrary._optimize_final_module, JITCodeLibrary._finalize_final_module


class _Unassembled(JITCodeLibrary):
    """LLVM code that is left as it is until a kernel links it in."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # a copy for each call is slow to compile
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return _Aloof(self._codegen)


class _Aloof:
    """A code generator that is not told of a function's environment, since none is assembled."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


class LinkOnly(Compiler):
    """A `pipeline_class` for such functions."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unassembled(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
