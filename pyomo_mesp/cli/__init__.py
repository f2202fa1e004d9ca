"""The ``pyomo-mesp`` command.

``parser`` declares the flags. ``inputs``, ``siting`` and ``rules`` build the problem from the files
and flags. ``commands``, ``accuracy`` and ``demo`` do the computing. ``formats`` and ``pictures``
present the result, ``outputs`` saves it, and ``terminal`` prints it. ``inspection``
shows how the files are read.
"""

import warnings
from collections.abc import Sequence

from pyomo_mesp.cli import terminal
from pyomo_mesp.cli.parser import parse
from pyomo_mesp.support.errors import InvalidInputError, MESPError, SolverUnavailableError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    The status is 0 on success, 2 for invalid input or a missing solver or package, 130 if Ctrl-C
    left no result, and 1 for the package's other errors or a lack of memory.
    """
    try:
        args = parse(argv)
        # Imported after parsing, so that --help and mistyped flags do not wait for NumPy to load.
        from pyomo_mesp.cli import commands

        with warnings.catch_warnings(), terminal.logs_as_notes():
            warnings.showwarning = lambda message, *_, **__: terminal.tell("warning", message)
            commands.run(args)
    except SystemExit as done:
        # Flush any help text here, where a closed pipe is handled quietly.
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
