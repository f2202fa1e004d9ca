"""Data that many tasks need, sent to each worker once.

It travels as bytes, which the task itself unpickles. A Dask worker unpickles a task's arguments on
its event loop, and loading the kernels there would make it seem dead.
"""

import pickle
import threading
import uuid
from typing import Any

# A worker keeps this many of each kind: the present one, and one that a late task may still name.
_KEPT = 2
_OPENED: dict[str, Any] = {}
_LOCK = threading.Lock()


class Missing(Exception):
    """This worker has not had the parcel, and the task named it without its contents."""


def pack(data: Any, kind: str) -> tuple[str, bytes]:
    """A new key, and the contents."""
    return f"{kind}:{uuid.uuid4().hex}", pickle.dumps(data, pickle.HIGHEST_PROTOCOL)


def unpack(key: str, contents: Any) -> Any:
    """The data. ``contents`` is its bytes, None if they were left out, or for a thread the data."""
    if contents is not None and not isinstance(contents, bytes):
        return contents
    with _LOCK:
        if key not in _OPENED:
            if contents is None:
                raise Missing
            _OPENED[key] = pickle.loads(contents)
            kind = key.partition(":")[0] + ":"
            for old in [k for k in _OPENED if k.startswith(kind)][:-_KEPT]:
                del _OPENED[old]
        return _OPENED[key]


class Parcel:
    """The sender's side. ``owed`` counts the coming tasks that must carry the contents."""

    def __init__(self, key: str, contents: Any, owed: float) -> None:
        self.key, self.contents, self.owed = key, contents, owed

    def arguments(self) -> tuple[str, Any]:
        """Those of ``unpack``, for one more task."""
        if self.owed < 1:
            return self.key, None
        self.owed -= 1
        return self.key, self.contents
