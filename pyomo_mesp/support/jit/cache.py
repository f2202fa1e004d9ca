"""Compiling a function with Numba, or loading its machine code from a cache file.

The file is named by the function's *fingerprint*, a hash of all that its machine code depends on.

Numba's public cache, ``cache=True``, cannot take the place of this one, for three reasons:

- It watches only the function's own file. After a change to a constant or a function in another
  file, it would load machine code that is out of date.
- It cannot say that code is missing without compiling it. A search with a time limit must go on
  without the code, while another process compiles it.
- It fails where no folder can be written. Here the code is then passed on in memory.

So this file and ``fingerprint.py`` use private parts of Numba, and ``setup.cfg`` caps its version.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching, compiler, config, serialize, typeinfer
from numba.core.runtime import rtsys
from numba.cpython import hashing  # noqa: F401  (It defines symbols that cached code may use.)

from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.files import replacing
from pyomo_mesp.support.jit.fingerprint import fingerprint
from pyomo_mesp.support.jit.state import MAY_COMPILE, UNSAVED, NotCached

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def build(function: Callable[..., Any], signature: str, **options: Any) -> Any:
    """Do what ``njit(signature, cache=True)`` does, with this cache in the place of Numba's."""
    if config.DISABLE_JIT:
        return function
    dispatcher = njit(**options)(function)
    dispatcher._cache = _Cache(function, fingerprint(dispatcher, signature))
    # Registering lets a compiled function call itself.
    with typeinfer.register_dispatcher(dispatcher):
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


class _Cache(caching.NullCache):
    """The cache of one compiled function, with the interface that Numba expects.

    The file holds a checksum and then the machine code. A damaged file counts as a missing one.
    ``key`` is the function's fingerprint.
    """

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        self._key = key
        self._path = None
        # Numba raises this if it can write to none of its folders.
        with suppress(RuntimeError):
            folder = caching.CompileResultCacheImpl(function).locator.get_cache_path()
            module = function.__module__.rpartition(".")[2]
            self._path = Path(folder, f"{module}.{function.__name__}.{key[:24]}.nbc")

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The cached code. If it is missing, return None to have it compiled, or raise.

        ``NotCached`` is raised if ``MAY_COMPILE`` is false.
        """
        code = UNSAVED.get(self._key) or self._read()
        if code is None:
            if not MAY_COMPILE.get():
                raise NotCached(writable=self._path is not None)
            return None
        # Start only Numba's runtime. Its own cache calls context.refresh(), which is slower because
        # it also imports all that compiling needs.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write newly compiled code to the file, or keep it in ``UNSAVED`` if that fails."""
        if result.library.has_dynamic_globals:
            raise TypeError(f"{result.fndesc.qualname} holds an address, so it cannot be cached.")
        code = serialize.dumps(result._reduce())
        if not self._write(code):
            UNSAVED[self._key] = code

    def _read(self) -> bytes | None:
        """The code in the file, or None if the file is missing or damaged."""
        try:
            stored = self._path.read_bytes() if self._path else b""
        except OSError:
            return None
        checksum = stored[:_CHECKSUM_BYTES]
        code = stored[_CHECKSUM_BYTES:]
        return code if checksum == hashlib.sha256(code).digest() else None

    def _write(self, code: bytes) -> bool:
        """Write the code to the file, and return whether that succeeded."""
        if self._path is not None:
            with suppress(InvalidInputError):
                with replacing(self._path) as draft:
                    draft.write_bytes(hashlib.sha256(code).digest() + code)
                return True
        return False
