"""Check that everything in the input is either used, or is left out with a note that says why."""

from pyomo_mesp.support.errors import MESPError

# The advice for a file that no option of the readers can read.
USE_PANDAS = "You can also load the file with pandas, and pass the table in Python."


class Tally:
    """A count of the rows or readings in the input that are not yet accounted for.

    Args:
        total: How many the input has. It must be counted apart from the work that is checked.
        what: What they are, in the plural.
        notes: The sentences for the user, to which each reason for leaving some out is added.
    """

    def __init__(self, total: int, what: str, notes: list[str]) -> None:
        self.total = total
        self._remaining = total
        self._what = what
        self._notes = notes

    def leave_out(self, count: int, note: str) -> None:
        """Account for some that are not used. The note must give their count and the reason."""
        self._remaining -= count
        self._notes.append(note)

    def check(self, used: int) -> None:
        """Raise an error unless those that are used are all that were not left out."""
        if used != self._remaining:
            raise MESPError(
                f"The reader used {used:,} {self._what}, but should have used {self._remaining:,} "
                f"of the {self.total:,}. That is a fault in pyomo-mesp, so please report it. "
                f"{USE_PANDAS}"
            )
