"""What the loader shares with the cache. Unlike the cache, it can be imported without Numba."""

from contextvars import ContextVar

# Whether importing a kernel that is not cached compiles it, or raises NotCached.
MAY_COMPILE = ContextVar("MAY_COMPILE", default=True)
# Machine code that could not be written to the cache, by fingerprint.
UNSAVED: dict[str, bytes] = {}


class NotCached(Exception):
    """A kernel has yet to be compiled. ``writable`` says whether it has a folder to go to."""

    def __init__(self, writable: bool) -> None:
        self.writable = writable
