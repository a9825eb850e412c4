"""numba's compiler, without the work that it would do twice.

A kernel is made of parts. numba would optimise each part and make machine code of it, and then do both again in every
caller. It would also compile a part anew for each constant that it is called with. Here each part is translated once,
and only the whole kernel is optimised.
"""

import gc
from copy import copy
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NopythonRewrites
from numba.core.typing import make_concrete_template
from numba.core.untyped_passes import InlineClosureLikes

from app.kernels.references import Reference

FEW_FIELDS = 4  # a named tuple with no more goes by value, and so can still be unpacked


class _KernelCode(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=2)  # level 3 takes longer, for no faster code
        passes.run(self._final_module, builder)


class _PartCode(_KernelCode):
    def _optimize_functions(self, module: Any) -> None:
        """A light pass, so that less is copied to each place that inlines the part."""
        super()._optimize_functions(module)
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True


class _LeanCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        """Kernels have no inner functions and no arithmetic on whole arrays, so no pass need look for those."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0] not in (InlineClosureLikes, NopythonRewrites)]
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(_LeanCompiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelCode(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collects = gc.isenabled()
        gc.disable()  # each collection would walk all of torch's objects too
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class _PartCompiler(_LeanCompiler):
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx = copy(self.state.targetctx)
        context.get_executable = lambda *_: object()  # callers only use it as a key
        self.state.library = _PartCode(context.codegen(), function.__qualname__)
        return super().compile_extra(function)


class Part(CPUDispatcher):
    """It has no machine code of its own, so only a kernel can call it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def __call__(self, *arguments: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} is a part, which only a kernel can call.")

    def add_overload(self, result: Any) -> None:
        self.overloads[result.signature.args] = result

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple:
        names, arguments = self._compiler.fold_argument_types(arguments, keywords)
        self.compile(general := tuple(map(self._general, arguments)))
        name, signature = self.py_func.__name__, self.overloads[general].signature
        return make_concrete_template(name, key=name, signatures=[signature]), names, arguments, {}

    def _general(self, kind: Any) -> Any:
        kind = kind.record if isinstance(kind, Reference) else types.unliteral(kind)
        if isinstance(kind, types.BaseNamedTuple) and len(kind) > FEW_FIELDS and self.targetoptions.get("forceinline"):
            return Reference(kind)
        return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind
