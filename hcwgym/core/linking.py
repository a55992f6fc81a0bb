"""Compile a kernel's callees only as a part of it.

numba would optimise every function and make its machine code, and then do both again inside each
caller. With kernels nested a dozen deep, that is most of the wait on a new machine.
"""

import functools
import gc
import logging
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, codegen, compiler, registry, typed_passes, types, untyped_passes
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

Code = tuple[Callable[..., Any], int]  # a kernel's way in from Python, and its address


class _Whole(codegen.JITCodeLibrary):
    """Code that is optimised once, with its callees. numba's earlier rounds serve its refcounts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _Unfinished(_Whole):
    """Code that is only ever linked into a caller. It holds no copy of its own callees."""

    _final_module: Any

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._callees: list[_Unfinished] = []

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Unfinished):
            self._callees.append(library)
        else:
            super().add_linking_library(library)

    def _below(self, found: dict[Any, None]) -> dict[Any, None]:
        """Add this code to `found`, after all that it calls."""
        for callee in self._callees:
            if callee not in found:
                callee._below(found)
        found[self] = None
        return found

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        whole = self._own.clone()
        for callee in list(self._below({}))[-2::-1]:  # the linker takes only what is called so far
            whole.link_in(callee._own, preserve=True)
        return whole

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._own = super()._get_module_for_linking()
        self._finalized = False
        # numba still writes to the function's environment, so that alone is emitted.
        stub, pointer = self.create_ir_module(self.name), ir.IntType(8).as_pointer()
        for variable in self._final_module.global_variables:
            if "NumbaEnv" in variable.name:
                emitted = ir.GlobalVariable(stub, pointer, variable.name)
                emitted.linkage, emitted.initializer = "common", pointer(None)
        self._final_module = binding.parse_assembly(str(stub))


@functools.cache
def _explain_the_wait() -> None:
    logging.getLogger("hcwgym").warning(
        "hcwgym is compiling its kernels for this machine, which takes up to a minute. They are "
        "cached, so later runs start at once."
    )


class _AsWhole(compiler.Compiler):
    kind = _Whole

    def __init__(self, typing: Any, target: Any, library: None, *more: Any) -> None:
        _explain_the_wait()
        own = self.kind(target.codegen(), "kernel")
        own.enable_object_caching()
        super().__init__(typing, target, own, *more)

    def define_pipelines(self) -> Any:
        """Kernels have no inner functions or array arithmetic, so two slow passes are left out."""
        (passes,) = super().define_pipelines()
        idle = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites
        if not self.state.flags.auto_parallel.enabled:
            passes.passes[:] = [each for each in passes.passes if each[0] not in idle]
            passes.finalize()
        return [passes]


class _AsCallee(_AsWhole):
    kind = _Unfinished


class _Callee(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version for each type, and not one for each constant: LLVM folds those anyway."""
        return super().get_call_template([unliteral(arg) for arg in args], kws)


class _Dispatcher(registry.CPUDispatcher):
    """Python calls this, and other kernels call its `_callee`."""

    @functools.cached_property
    def _callee(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        return _Callee(self.py_func, targetoptions=options, pipeline_class=_AsCallee)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_

    def compile(self, sig: Any) -> Any:
        """With no garbage collection, which would walk the compiler's objects again and again."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if collecting:
                gc.enable()


def njit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, for a function that Python or another kernel may call."""
    if numba.config.DISABLE_JIT:
        return function
    # Left unset, `forceinline` would be inherited from whichever caller is compiled first.
    plain = {"nopython": True, "no_cfunc_wrapper": True, "forceinline": False}
    return _Dispatcher(function, targetoptions=plain | options, pipeline_class=_AsWhole)


def machine_code(dispatcher: Any, args: tuple[Any, ...]) -> Code:
    """A kernel, compiled for the types of `args`."""
    if numba.config.DISABLE_JIT:
        return dispatcher, 0
    signature = tuple(map(numba.typeof, args))
    entry, made = dispatcher.compile(signature), dispatcher.overloads[signature]
    return entry, made.library.get_pointer_to_function(made.fndesc.llvm_func_name)


@intrinsic
def call_at(context: Any, address: Any, args: Any) -> Any:
    """In a kernel, call one that is compiled already, and that returns nothing."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        calls, given = context.call_conv, cgutils.unpack_tuple(builder, values[1])
        kind = calls.get_function_type(types.none, args.types).as_pointer()
        function = builder.inttoptr(values[0], kind)
        status, _ = calls.call_function(builder, function, types.none, args.types, given)
        with cgutils.if_unlikely(builder, status.is_error):
            calls.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, args), build
