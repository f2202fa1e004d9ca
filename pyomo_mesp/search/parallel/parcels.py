"""Parcels, which hold data that many tasks need and that is sent to each worker only once.

A task names a parcel by its *key*, and may also carry its contents. The worker caches the data
under that key. A key begins with the parcel's *kind*, and a worker keeps only the latest parcels of
each kind. The key of a search's first parcel also identifies that search.

The contents travel as bytes, which the task itself unpickles. A Dask worker unpickles a task's
arguments on its event loop. Unpickling a parcel may load compiled code, and doing that on the event
loop would make the worker seem dead.
"""

import pickle
import threading
import uuid
from collections import deque
from typing import Any

# This worker's unpickled parcels, by key.
_OPENED: dict[str, Any] = {}
_LOCK = threading.Lock()
# The identifying keys of the most recent searches that have ended.
_DISCARDED: deque[str] = deque(maxlen=256)


class ParcelParams:
    """The limit on a worker's cache.

    Attributes:
        kept_of_each_kind: A worker keeps this many parcels of each kind: the present one, and an
            older one that a late task may still need.
    """

    kept_of_each_kind = 2


class Missing(Exception):
    """A task named a parcel without carrying its contents, and this worker has not cached it."""


def new_key(kind: str) -> str:
    return f"{kind}:{uuid.uuid4().hex}"


def unpack(key: str, contents: Any) -> Any:
    """Return the parcel's data, unpickling and caching it on this worker if necessary.

    ``contents`` is the pickled data, or None if the task does not carry it. If the workers are
    threads, it is the data itself.

    Raises:
        Missing: If the contents are None and the parcel is not in the cache.
    """
    if contents is not None and not isinstance(contents, bytes):
        return contents
    with _LOCK:
        if (data := _OPENED.get(key)) is None:
            if contents is None:
                raise Missing
            data = _OPENED[key] = pickle.loads(contents)
            kind = key.partition(":")[0] + ":"
            for old in [k for k in list(_OPENED) if k.startswith(kind)][
                : -ParcelParams.kept_of_each_kind
            ]:
                _OPENED.pop(old, None)
        return data


def discard(keys: list[str]) -> None:
    """Mark a search as ended, so that its running tasks stop, and free its parcels.

    ``keys`` lists the search's parcels, beginning with the one that identifies it. This takes no
    lock, so it does not wait for a parcel that is being unpickled.
    """
    _DISCARDED.append(keys[0])
    free(keys)


def free(keys: list[str]) -> None:
    """Remove these parcels from this worker's cache."""
    for key in keys:
        _OPENED.pop(key, None)


def is_discarded(key: str) -> bool:
    """Whether the search that this key identifies has ended."""
    return key in _DISCARDED


class Parcel:
    """A parcel as the sending process holds it.

    Attributes:
        contents: What a task passes to ``unpack``, or a Dask future that yields it.
        owed: How many more tasks must carry the contents. With inf, every task does.
    """

    def __init__(self, key: str, contents: Any, owed: float) -> None:
        self.key = key
        self.contents = contents
        self.owed = owed

    def arguments(self) -> tuple[str, Any]:
        """The arguments of ``unpack`` for the next task. They have the contents only if owed."""
        if self.owed < 1:
            return self.key, None
        self.owed -= 1
        return self.key, self.contents
