"""Examining and rewriting the text of a model formula, such as "a * b + I(t**2)".

A formula has two languages. Its own operators combine terms, so that ``(a + b)**2`` means a, b and
their interaction. A *Python part*, which is a call such as ``I(t**2)`` or anything in braces, is
arithmetic on the columns. A column whose name is not an identifier is written between backticks.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

_QUOTED_NAME = re.compile(r"`([^`]*)`")
_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")
_OPENING = re.compile(r"[^\W\d][\w.]*\(|\{")
_NAME = r"[^\W\d]\w*"
# A power of one factor, or its product with itself.
_IDLE_POWER = re.compile(
    rf"(?<![\w.])(?:({_NAME})|\(\s*({_NAME})\s*\))\s*(?:(?:\^|\*\*)\s*(\d+)|[*:]\s*\1(?![\w.(]))"
)


def sides(formula: str) -> list[str]:
    """Split a formula at each "~", except inside quotes, backticks, brackets and braces."""
    unquoted = re.sub(
        f"{_QUOTED_NAME.pattern}|{_STRING.pattern}", lambda found: " " * len(found[0]), formula
    )
    parts = [""]
    depth = 0
    for written, plain in zip(formula, unquoted, strict=True):
        depth += (plain in "([{") - (plain in ")]}")
        if plain == "~" and not depth:
            parts.append("")
        else:
            parts[-1] += written
    return parts


class FormulaText:
    """The right-hand side of a formula, with an identifier in place of each name in backticks."""

    def __init__(self, model: str) -> None:
        names = dict.fromkeys(_QUOTED_NAME.findall(model))
        self._aliases = {name: f"_quoted_{k}_" for k, name in enumerate(names)}
        self._text = _QUOTED_NAME.sub(lambda found: self._aliases[found[1]], model)

    def _restored(self, text: str) -> str:
        for name, alias in self._aliases.items():
            text = text.replace(alias, f"`{name}`")
        return text

    def mentions(self, name: object) -> bool:
        """Whether the text has this column's name as a word, other than as a function it calls."""
        word = self._aliases.get(str(name), str(name))
        return bool(re.search(rf"(?<![\w.]){re.escape(word)}(?![\w(])", self._text))

    def _python_parts(self) -> Iterator[str]:
        """Yield the outermost Python parts, without any braces around them."""
        unquoted = _STRING.sub(lambda found: " " * len(found[0]), self._text)
        end = 0
        while opening := _OPENING.search(unquoted, end):
            end = opening.end()
            depth = 1
            while depth and end < len(unquoted):
                depth += (unquoted[end] in "({") - (unquoted[end] in ")}")
                end += 1
            part = self._text[opening.start() : end]
            yield part[1:-1].strip() if opening[0] == "{" else part

    def _python_nodes(self) -> Iterator[tuple[ast.AST, str]]:
        """Yield each node of the Python parts with its text, the outer nodes first."""
        for part in self._python_parts():
            with suppress(SyntaxError):
                for node in ast.walk(ast.parse(part, mode="eval")):
                    yield node, ast.get_source_segment(part, node) or ""

    def exclusive_or(self) -> str | None:
        """The first piece of arithmetic that uses ``^``, which is no power in Python, or None."""
        for node, text in self._python_nodes():
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                return self._restored(text)
        return None

    def idle_powers(self) -> list[tuple[str, str]]:
        """The powers of single factors outside the Python parts, which equal the factor itself.

        Each comes with the term that was probably meant, as in ("t^2", "I(t**2)").
        """
        text = self._text
        for part in self._python_parts():
            text = text.replace(part, "0")
        return [
            (
                self._restored(found[0]),
                self._restored(f"I({found[1] or found[2]}**{found[3] or 2})"),
            )
            for found in _IDLE_POWER.finditer(text)
            if found[3] != "1"
        ]

    def with_summaries(self, functions: Mapping[str, Any], columns: Mapping[Any, Any]) -> str:
        """The formula, with each summary such as ``t.mean()`` replaced by its present value."""
        scope = {**functions, **{self._aliases.get(k, k): v for k, v in columns.items()}}
        text = self._text
        for node, call in self._python_nodes():
            if isinstance(node, ast.Call):
                # A call that fails here is left for formulaic to evaluate or to refuse.
                with suppress(Exception), np.errstate(all="ignore"):
                    if isinstance(value := eval(call, dict(scope)), Real):
                        number = int(value) if isinstance(value, int) else float(value)
                        text = re.sub(rf"(?<![\w.]){re.escape(call)}", f"({number!r})", text)
        return self._restored(text)
