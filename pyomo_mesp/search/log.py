"""The text log of a search, in the style of a mixed-integer solver's.

The *incumbent* is the best feasible subset found so far. *Work* is an estimate of computing time,
in units of about a second.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_mesp import __version__
from pyomo_mesp.support.results import MethodOutcome, Progress, Solution, figure

_HEADING = f"{'Nodes':>10}{'Open':>9}{'Incumbent':>16}{'Bound':>16}{'Gap':>11}{'Time':>9}"


class SearchLog:
    """Writes a table of the progress to a stream, with a line among its rows for each event."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self._latest = Progress(-np.inf, 0, np.nan, np.nan)
        self._open_nodes = 1
        self.tell(f"pyomo-mesp {__version__}")
        self.tell(_HEADING)

    def tell(self, line: str) -> None:
        """Write a line. A reader that has gone away, as ``head`` does, must not end the search."""
        with suppress(BrokenPipeError):
            print(line, file=self.stream, flush=True)

    def show(self, now: Progress, open_nodes: int) -> None:
        """Write a row for a new incumbent. Other rows come ever less often as the run goes on."""
        self._open_nodes = open_nodes
        if now.value != self._latest.value or now.seconds >= 1.1 * self._latest.seconds + 1.0:
            self._write_row(now)

    def finish(self, solution: Solution) -> None:
        """Write the last row, the work of each method that had any, and the status."""
        self._write_row(solution.history[-1])
        for record in solution.methods:
            if record.work or record.outcome == MethodOutcome.PROVED:
                self.tell(str(record))
        self.tell(f"{solution.status}. {solution.message}".strip())

    def _write_row(self, now: Progress) -> None:
        self._latest = now
        gap = 0.0 if now.bound == now.value else abs(now.bound - now.value)
        counts = f"{now.nodes:>10}{self._open_nodes:>9}"
        values = f" {figure(now.value):>15} {figure(now.bound):>15}"
        self.tell(f"{counts}{values}{gap:>11.3g}{now.seconds:>8.1f}s")
