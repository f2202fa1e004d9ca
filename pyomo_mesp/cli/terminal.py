"""Results on standard output, and one-line messages on standard error."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from pyomo_mesp.support.errors import InvalidInputError

# The library names an option as ``sheet='a' (--sheet a)`` or as ``solver='newton'``.
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"[^"]*\""""
_DICT = rf"""\{{(?:{_QUOTED}|[^'"}}])*\}}"""
_PYTHON = rf"""\w+(?:=(?:{_QUOTED}|[\[(](?:{_QUOTED}|[^'"\])])*[\])]|{_DICT}|\S+))?"""
_FLAG = r"""--[\w-]+(?:'[^']*'|"'"|[^'()])*"""
# A full stop after a flag's value would be copied along with it.
_BOTH = re.compile(rf"{_PYTHON} \(({_FLAG})\)(?:\.$)?")
_KEYWORD = re.compile(r"\b(relaxation|scaling|solver|method)='([\w-]+)'")


def show(text: str) -> None:
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise InvalidInputError(f"Cannot print the result: {error.strerror}.") from None


def tell(kind: str, message: object) -> None:
    text = _KEYWORD.sub(r"--\1 \2", _BOTH.sub(r"\1", " ".join(str(message).splitlines())))
    with suppress(OSError):
        _write(sys.stderr, f"pyomo-mesp: {kind}: {text}\n")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell("note", record.getMessage())


@contextmanager
def telling_logs() -> Iterator[None]:
    """Show what the library logs as notes."""
    log = logging.getLogger("pyomo_mesp")
    handler = _Notes()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    # A label that the terminal cannot show must not cost the user the result.
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python flushes again at exit, and would complain then.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
