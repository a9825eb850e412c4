"""Compiling the functions that only kernels call.

numba would optimise each of them and make machine code of it, and then do both again in every caller. It would also
compile one anew for each constant that it is called with. Here each is translated once, and the kernel does the rest.
"""

from copy import copy
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.typing import make_concrete_template

from app.compiled.references import Reference

FEW_FIELDS = 4  # a named tuple with no more goes by value, and so can still be unpacked


class _Unlinked(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True


class _Translator(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        state = self.state
        state.library, state.targetctx = _Unlinked(state.targetctx.codegen(), "part"), copy(state.targetctx)
        state.targetctx.get_executable = lambda *_: lambda: None  # callers only use it as a key


class Part(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_Translator)

    def __call__(self, *arguments: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} has no machine code of its own. Call it from a kernel.")

    def add_overload(self, result: Any) -> None:
        self.overloads[result.signature.args] = result

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple:
        names, arguments = self._compiler.fold_argument_types(arguments, keywords)
        general = tuple(map(self._general, arguments))
        self.compile(general)
        name = self.py_func.__name__
        return (
            make_concrete_template(name, key=name, signatures=[self.overloads[general].signature]),
            names,
            arguments,
            {},
        )

    def _general(self, kind: Any) -> Any:
        kind = kind.record if isinstance(kind, Reference) else types.unliteral(kind)
        if isinstance(kind, types.BaseNamedTuple) and len(kind) > FEW_FIELDS and self.targetoptions.get("forceinline"):
            return Reference(kind)
        return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind
