"""Formatting options and lists for error messages and notes."""

import re
import shlex
from collections.abc import Iterable
from itertools import islice
from typing import Any


def option(name: str, value: Any) -> str:
    """An option as a Python keyword and as a command-line flag, such as ``skip=2 (--skip 2)``.

    The flag is quoted so that it can be pasted into a shell.
    """
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    words = [str(part) for part in value] if isinstance(value, list | tuple) else [str(value)]
    if name == "missing" and not words:
        return "missing=[] (--no-missing)"
    if name == "where":
        listed = {key: v if isinstance(v, list) else [v] for key, v in value.items()}
        words = [f"{key}={cell}" for key, cells in listed.items() for cell in cells]
    elif name == "long":
        words = [",".join(f'"{word}"' if "," in word else word for word in words)]
    elif name == "columns" and not any("," in word for word in words):
        words = [",".join(words)]
    quoted = [shlex.quote(word) if word.strip(",.") else f"'{word}'" for word in words]
    # A value that starts with a dash and is not a number looks like a flag, so it needs --name=.
    if any(word[0] == "-" and not re.fullmatch(r"-\d+|-\d*\.\d+", word) for word in words if word):
        return f"{name}={value!r} ({' '.join(f'--{name}={word}' for word in quoted)})"
    return f"{name}={value!r} (--{name} {' '.join(quoted)})"


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The reprs of the first ``most`` items, followed by "and more" if there are others."""
    shown = [repr(item) for item in islice(items, most + 1)]
    suffix = " and more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + suffix
