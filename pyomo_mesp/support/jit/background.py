"""Compiling a group of Numba modules in a child process, while the parent goes on.

The parent uses ``Compiler``. The child runs ``python -m pyomo_mesp.compiled``, which calls
``reply``, ``follow_parent`` and ``locked``. Code that cannot be written to the cache comes back
through a pipe, so there are no temporary files to remove.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from pathlib import Path

from pyomo_mesp.support.jit.state import UNSAVED

# Marks the start of the child's reply in its output, after anything else that it prints.
_REPLY = b"\0pyomo-mesp kernels\0"
# The folder that contains the package.
_ROOT = Path(__file__).absolute().parents[3]


class Compiler:
    """Starts a child process that compiles a group, and collects its reply in ``UNSAVED``.

    Args:
        group: A key of ``loader.GROUPS``.
        writable: Whether the cache can be written. If so, the child may outlive the parent to
            finish filling the cache. Otherwise it exits when the parent does.
    """

    def __init__(self, group: str, writable: bool) -> None:
        from numba import config

        flags = ["--reply"] if writable else ["--reply", "--follow-parent"]
        settings = {"PYTHONPATH": _search_path(), "NUMBA_CACHE_DIR": str(config.CACHE_DIR)}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "pyomo_mesp.compiled", *flags, group],
            env=os.environ | settings,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._listener = threading.Thread(target=self._listen, name="Numba", daemon=True)
        self._listener.start()

    @property
    def running(self) -> bool:
        """Whether the child is still running, or its reply is still being read."""
        return self._listener.is_alive()

    def close_pipes(self) -> None:
        """Close this process's ends of the pipes to the child.

        A fork of the parent must call this. Its copies would otherwise keep the pipes open, and the
        child would not notice the parent's exit.
        """
        for pipe in (self._process.stdin, self._process.stdout):
            if pipe is not None:
                pipe.close()

    def _listen(self) -> None:
        """Wait for the child to exit, and store the machine code in its reply."""
        assert self._process.stdout is not None
        message = self._process.stdout.read().partition(_REPLY)[2]
        self._process.wait()
        self.close_pipes()
        with suppress(EOFError, pickle.UnpicklingError):
            UNSAVED.update(pickle.loads(message))


def _search_path() -> str:
    """A PYTHONPATH that finds the same libraries as this process, and this copy of the package."""
    paths = []
    for path in sys.path:
        # Imports ignore what is not a string, and relative paths once their folder is deleted.
        if isinstance(path, str):
            with suppress(OSError):
                paths.append(os.path.abspath(path))
    # The working folder or sys.path may have changed since the package was imported.
    spec = PathFinder.find_spec("pyomo_mesp", paths)
    if spec is None or spec.origin != str(_ROOT / "pyomo_mesp" / "__init__.py"):
        paths.insert(0, str(_ROOT))
    return os.pathsep.join(paths)


def reply() -> None:
    """Send the parent, if it is still there, the code that could not be cached."""
    with suppress(OSError), open(sys.stdout.fileno(), "wb", closefd=False) as pipe:
        pipe.write(_REPLY + pickle.dumps(UNSAVED))


def follow_parent() -> None:
    """Make this child process exit when its parent does.

    The parent's end of our standard input closes even if the parent is killed, so a thread waits
    for that.
    """

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Hold an exclusive lock on the file inside this context, if the system supports locks."""
    with open(path, "rb") as file:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield
