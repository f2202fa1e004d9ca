"""Printing results on standard output, and one-line messages on standard error."""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from pyomo_mesp.support.errors import InvalidInputError

# The library's messages name an option for both Python and the command, as in
# ``sheet='a' (--sheet a)``, or for Python alone, as in ``solver='newton'``. These patterns find
# both forms, so that the command can show only the flag.
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"[^"]*\""""
_DICT = rf"""\{{(?:{_QUOTED}|[^'"}}])*\}}"""
_PYTHON = rf"""\w+(?:=(?:{_QUOTED}|[\[(](?:{_QUOTED}|[^'"\])])*[\])]|{_DICT}|\S+))?"""
_FLAG = r"""--[\w-]+(?:'[^']*'|"'"|[^'()])*"""
# This also drops a final full stop, which a user might otherwise copy as part of the flag's value.
_KEYWORD_AND_FLAG = re.compile(rf"{_PYTHON} \(({_FLAG})\)(?:\.$)?")
_KEYWORD = re.compile(r"\b(relaxation|scaling|solver|method)='([\w-]+)'")


def show(text: str) -> None:
    """Write text to standard output. A closed pipe, as after ``| head``, is not an error."""
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise InvalidInputError(f"Cannot print the result: {error.strerror}.") from None


def tell(kind: str, message: object) -> None:
    """Print "pyomo-mesp: kind: message" as one line on standard error.

    ``kind`` is "note", "warning" or "error". Python keywords in the message are rewritten as flags.
    """
    with suppress(OSError):
        _write(sys.stderr, f"pyomo-mesp: {kind}: {with_flags(message)}\n")


def with_flags(message: object) -> str:
    """The message as one line, with its Python keywords rewritten as flags."""
    line = " ".join(str(message).splitlines())
    return _KEYWORD.sub(r"--\1 \2", _KEYWORD_AND_FLAG.sub(r"\1", line))


class _NoteHandler(logging.Handler):
    """A logging handler that prints each record as a note on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        tell("note", record.getMessage())


@contextmanager
def logs_as_notes() -> Iterator[None]:
    """Within the block, print the library's log messages of level INFO and above as notes."""
    log = logging.getLogger("pyomo_mesp")
    handler = _NoteHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _write(stream: TextIO | None, text: str) -> None:
    """Write and flush text. If that fails, point the stream at the null device and re-raise."""
    if stream is None:
        return
    # Escape characters that the terminal cannot encode, so that one label cannot prevent the
    # output.
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python flushes the stream again at exit, and would print a second error if that failed.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
