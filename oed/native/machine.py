"""Machine code for this processor: making it from LLVM's text, and linking it into this process."""

from __future__ import annotations

import ctypes
import functools
import re
import sys
from collections import Counter
from contextlib import suppress
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from oed.native.cache import Code

_ENTRY = "oed_kernel"


@functools.cache
def describe() -> tuple[str, ...]:
    """Return what a kernel's code depends on, beside its source. llvmlite moves with numba."""
    return sys.version, llvmlite.__version__, llvm.get_process_triple(), *_processor()


def assemble(text: str, entry: str) -> Code:
    """Return the code of the function `entry`, from the text of an optimized module."""
    module = llvm.parse_assembly(text)
    mentions, needs = Counter(re.findall(r'@"?([^\s"(),]+)', text)), []
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == entry:
            symbol.name = _ENTRY
        elif mentions[symbol.name] == 1:  # Such as a function that is inlined in all its callers.
            if symbol.is_function and not symbol.is_declaration:
                symbol.linkage = "available_externally"  # This spares it the code generator.
        elif symbol.is_declaration and not symbol.name.startswith("llvm."):
            needs.append(symbol.name)
    return Code(_target().emit_object(module), tuple(needs))


def can_link(code: Code) -> bool:
    """Tell whether this process has all that `code` calls. LLVM would abort it otherwise."""
    process = ctypes.CDLL(None)
    return all(hasattr(process, name) for name in code.needs)


def link(code: Code) -> tuple[int, object]:
    """Return the address of the function, and the object that owns its memory."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.binary))
    engine.finalize_object()
    return engine.get_function_address(_ENTRY), engine


@functools.cache
def _processor() -> tuple[str, str]:
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them everywhere.
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), features


def _target() -> Any:
    """Return a new target machine: an engine takes the one that it is given for its own."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), _processor()
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, 3, relocation, "jitdefault", jit=True)
