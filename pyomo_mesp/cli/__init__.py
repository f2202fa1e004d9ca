"""The ``pyomo-mesp`` command.

``parser`` declares the flags, and ``inputs``, ``siting`` and ``rules`` read the problem.
``commands``, ``accuracy`` and ``demo`` compute. ``formats`` and ``pictures`` present the result,
``outputs`` stores it, and ``terminal`` prints.
"""

import warnings
from collections.abc import Sequence

from pyomo_mesp.cli import terminal
from pyomo_mesp.cli.parser import parse
from pyomo_mesp.support.errors import InvalidInputError, MESPError, SolverUnavailableError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        args = parse(argv)
        # Only now, so that help and mistyped flags are answered without the numerical libraries.
        from pyomo_mesp.cli import commands

        with warnings.catch_warnings(), terminal.telling_logs():
            warnings.showwarning = lambda message, *_, **__: terminal.tell("warning", message)
            commands.run(args)
    except SystemExit as done:
        # Help is still in the buffer, and its pipe may be closed.
        terminal.show("")
        return int(done.code or 0)
    except MESPError as error:
        terminal.tell("error", error)
        return 2 if isinstance(error, InvalidInputError | SolverUnavailableError) else 1
    except MemoryError:
        terminal.tell("error", "Out of memory. Thin out the candidates.")
        return 1
    except KeyboardInterrupt:
        terminal.tell("error", "Interrupted.")
        return 130
    return 0
