"""A hash of everything that the machine code of a Numba function depends on.

Numba freezes global values into a function's code, and links in the compiled functions that it
calls. Numba's own cache watches only the function's file, so it misses a change to a global or a
callee in another file.
"""

import hashlib
import sys
from collections.abc import Iterator
from enum import EnumMeta
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config
from numba.extending import is_jitted

# The contents of these libraries are not hashed, because their version numbers are.
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
# Numba's settings that affect the machine code.
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def fingerprint(dispatcher: Any, signature: str) -> str:
    """Hash a Numba function, all that it refers to, the compiler and the processor."""
    versions = sys.version_info, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(config, name, None) for name in _SETTINGS]
    processor = dispatcher.targetctx.codegen().magic_tuple()
    facts = [versions, settings, processor, signature, *_describe(dispatcher, (), [])]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _describe(value: Any, names: tuple[str, ...], parents: list[Any]) -> Iterator[Any]:
    """Yield facts that identify a value and all that it refers to, alike in every process.

    Args:
        names: The names that the enclosing function uses. Only these attributes of a module are
            described.
        parents: The chain of values that led to this one, by which cycles are detected.
    """
    if any(value is parent for parent in parents):
        yield "cycle", [value is parent for parent in parents]
        return
    parts: Any = ()
    if is_jitted(value):
        parts = value.py_func, value.targetoptions, value.locals, value.nopython_signatures
        # A function with no declared signature gains one for each compiled caller, so omit those.
        parts = parts[:3] if value._can_compile else parts
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in _LIBRARIES:
            parts = [(name, vars(value)[name]) for name in names if name in vars(value)]
    elif isinstance(value, FunctionType) and value.__module__.partition(".")[0] not in _LIBRARIES:
        yield value.__module__, value.__qualname__
        if not is_jitted(parents[-1]):
            # Numba compiles a substitute for a plain Python function, such as an overload. The
            # substitute is defined in the same file, so the whole file is hashed.
            yield Path(value.__code__.co_filename).read_bytes()
        names = _names(value.__code__)
        scope = value.__globals__
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [(name, scope[name]) for name in names if name in scope]
        parts = value.__code__, value.__defaults__, cells, used
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
        parts = value.co_consts
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.strides, value.tobytes()
    elif isinstance(value, tuple | list):
        yield type(value).__name__, getattr(value, "_fields", ())
        parts = value
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, dict):
        parts = sorted(value.items(), key=lambda item: repr(item[0]))
    elif isinstance(value, EnumMeta):
        yield dict(value.__members__)
    elif callable(value) and hasattr(value, "__name__"):
        yield getattr(value, "__module__", None), value.__name__, getattr(value, "_fields", ())
        parts = getattr(value, "__wrapped__", None), getattr(value, "_field_defaults", None)
    else:
        yield repr(value)
    yield len(parts)
    for part in parts:
        yield from _describe(part, names, [*parents, value])


def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that a function names, with those of the functions inside it."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return sum(inner, code.co_names)
