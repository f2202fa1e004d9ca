"""Data that many tasks need, sent to each worker once.

It travels as bytes, which the task itself unpickles. A Dask worker unpickles a task's arguments on
its event loop, and loading the kernels there would make it seem dead.
"""

import pickle
import threading
import uuid
from collections import deque
from typing import Any

# A worker keeps this many of each kind: the present one, and one that a late task may still name.
_KEPT = 2
_OPENED: dict[str, Any] = {}
_LOCK = threading.Lock()
# The first keys of the latest searches that have ended.
_DISCARDED: deque[str] = deque(maxlen=256)


class Missing(Exception):
    """This worker has not had the parcel, and the task named it without its contents."""


def new_key(kind: str) -> str:
    return f"{kind}:{uuid.uuid4().hex}"


def unpack(key: str, contents: Any) -> Any:
    """The data. ``contents`` is its bytes, None if they were left out, or for a thread the data."""
    if contents is not None and not isinstance(contents, bytes):
        return contents
    with _LOCK:
        if (data := _OPENED.get(key)) is None:
            if contents is None:
                raise Missing
            data = _OPENED[key] = pickle.loads(contents)
            kind = key.partition(":")[0] + ":"
            for old in [k for k in list(_OPENED) if k.startswith(kind)][:-_KEPT]:
                _OPENED.pop(old, None)
        return data


def discard(keys: list[str]) -> None:
    """Free a search's parcels, and stop the tasks that use its first. It waits for no lock."""
    _DISCARDED.append(keys[0])
    free(keys)


def free(keys: list[str]) -> None:
    for key in keys:
        _OPENED.pop(key, None)


def is_discarded(key: str) -> bool:
    return key in _DISCARDED


class Parcel:
    """The sender's side. ``owed`` counts the coming tasks that must carry the contents."""

    def __init__(self, key: str, contents: Any, owed: float) -> None:
        self.key = key
        self.contents = contents
        self.owed = owed

    def arguments(self) -> tuple[str, Any]:
        """Those of ``unpack``, for one more task."""
        if self.owed < 1:
            return self.key, None
        self.owed -= 1
        return self.key, self.contents
