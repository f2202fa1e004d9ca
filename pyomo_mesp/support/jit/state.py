"""The state that ``loader.py`` and ``cache.py`` share. It can be imported without Numba."""

from contextvars import ContextVar

# If true, importing a Numba function that is not cached compiles it. If false, it raises NotCached.
MAY_COMPILE = ContextVar("MAY_COMPILE", default=True)
# Machine code that could not be written to the cache, by the hash that identifies its function.
UNSAVED: dict[str, bytes] = {}


class NotCached(Exception):
    """A function is not in the cache. ``writable`` says whether it could be saved there."""

    def __init__(self, writable: bool) -> None:
        self.writable = writable
