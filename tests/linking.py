"""Spare Numba the machine code of functions that only compiled code calls.

Numba optimises each function together with all that it calls, and turns the whole into machine code. A caller then
does so again, with its own copy. Only the outermost copy ever runs, so most of that work, which is over half of
compiling, is lost.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary

_NEEDED = ("_finalize_final_module", "_get_module_for_linking", "_optimize_final_module", "_optimize_functions")
IS_SUPPORTED = all(hasattr(JITCodeLibrary, name) for name in _NEEDED) and hasattr(llvm, "ModulePassManager")
# How Numba's symbols begin
_FUNCTION, _FOR_PYTHON, _FOR_C, _RAISES = "_ZN", "_ZN7cpython", "cfunc.", "__excinfo"
_ENVIRONMENT = "_ZN08NumbaEnv"
# A recursion is resolved by address. An address in memory bars caching, unless the optimiser finds it unused.
_ADDRESSES = (".numba.unresolved$", "numba.dynamic.globals")


class Library(JITCodeLibrary):
    _is_inner = False
    _harmless: tuple[str, ...] = (_FUNCTION, _RAISES)

    def get_pointer_to_function(self, name: str) -> Any:
        if name.startswith(_FOR_PYTHON):  # so this is no `cfunc`, and its wrapper for C will lie unused
            self._harmless = (*self._harmless, _FOR_C)
        return super().get_pointer_to_function(name)

    def _optimize_functions(self, module: Any) -> None:
        """Only enough to make it small, since it is copied into each caller."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        module = self._final_module
        own = [x.name for x in module.functions if not x.is_declaration and x.linkage == llvm.Linkage.external]
        self._is_inner = (
            any(own)
            and all(name.startswith(self._harmless) and not name.startswith(_FOR_PYTHON) for name in own)
            and not any(x.name.startswith(_ADDRESSES) for x in module.global_variables)
        )
        if not self._is_inner:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        """Callers and the cache on disk get the whole module. What is loaded holds only the slots that Numba fills."""
        if self._is_inner:
            self._finalized = True
            whole = self._get_module_for_linking()
            slots = [str(x) for x in whole.global_variables if x.name.startswith(_ENVIRONMENT)]
            self._final_module = llvm.parse_assembly("\n".join(slots))
            self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout
        super()._finalize_final_module()
