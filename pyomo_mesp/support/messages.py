"""Formatting options and lists for error messages and notes."""

import re
import shlex
from collections.abc import Iterable
from itertools import islice
from typing import Any


def option(name: str, value: Any) -> str:
    """An option as a Python keyword and as a command-line flag, such as ``skip=2 (--skip 2)``."""
    return f"{name}={value!r} ({as_flag(name, value)})"


def as_flag(name: str, value: Any) -> str:
    """A keyword and its value as a command-line flag, quoted so that it can be pasted."""
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{name}"
    words = [str(part) for part in value] if isinstance(value, list | tuple) else [str(value)]
    if name == "missing" and not words:
        return "--no-missing"
    if isinstance(value, dict):
        listed = {key: v if isinstance(v, list) else [v] for key, v in value.items()}
        words = [f"{key}={cell}" for key, cells in listed.items() for cell in cells]
    elif name == "long":
        words = [",".join(f'"{word}"' if "," in word else word for word in words)]
    elif name in ("columns", "trend") and not any("," in word for word in words):
        words = [",".join(words)]
    quoted = [shlex.quote(word) if word.strip(",.") else f"'{word}'" for word in words]
    # A value that starts with a dash and is not a number looks like a flag, so it needs --name=.
    if any(word[0] == "-" and not re.fullmatch(r"-\d+|-\d*\.\d+", word) for word in words if word):
        return " ".join(f"--{name}={word}" for word in quoted)
    return f"--{name} {' '.join(quoted)}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The reprs of the first ``most`` items, followed by "and more" if there are others."""
    shown = [repr(item) for item in islice(items, most + 1)]
    suffix = " and more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + suffix
