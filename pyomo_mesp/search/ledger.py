"""The record of what each exact method did in a search, for the result and for the log.

Several *exact methods* take turns at one problem, and each could make the proof alone. A method's
*tables* are arrays that it prepares in advance, to bound a partial subset in a few operations.
*Work* is an estimate of computing time, in units of about a second.
"""

from collections.abc import Callable

from pyomo_mesp.methods.errors import GaveUp, NotApplicable
from pyomo_mesp.support.results import MethodOutcome, MethodRecord


class Ledger:
    """Keeps one record for each method, in the order in which the methods were first named.

    A method may be started several times. Its record has the total work and the latest outcome.

    Args:
        tell: Is given a line of text for each event, as it happens.
    """

    def __init__(self, tell: Callable[[str], None] | None = None) -> None:
        self.tell = tell or (lambda _: None)
        self.records: dict[str, MethodRecord] = {}
        self._latest_lines: dict[str, str] = {}

    def register(self, name: str) -> None:
        """List a method that has not started yet, unless it is listed already."""
        self.records.setdefault(name, MethodRecord(name, 0.0, MethodOutcome.NOT_STARTED))

    def add_work(self, name: str, work: float) -> None:
        self.register(name)
        record = self.records[name]
        self.records[name] = record._replace(work=record.work + work)

    def set_outcome(self, name: str, outcome: MethodOutcome, reason: str = "") -> None:
        """Record an outcome without logging it."""
        self.register(name)
        self.records[name] = self.records[name]._replace(outcome=outcome, reason=reason)

    def started(self, name: str, free: int | None = None) -> None:
        self.set_outcome(name, MethodOutcome.UNFINISHED)
        self._log(name, "started." if free is None else f"started on {free:,} free variables.")

    def leads(self, name: str) -> None:
        self._log(name, "is now closest to a proof.")

    def proved(self, name: str) -> None:
        """Record the method that made the proof. Any setback that it met stays in its record."""
        self.register(name)
        record = self.records[name]
        setback = record.reason if record.outcome == MethodOutcome.UNFINISHED else ""
        self.set_outcome(name, MethodOutcome.PROVED, setback)

    def left(self, name: str, error: Exception) -> None:
        """Record that a method was skipped or dropped, for the reason that this exception gives."""
        outcome, reason = _explained(error)
        self.set_outcome(name, outcome, reason)
        self._log(name, f"{outcome}. {reason}")

    def not_started(self, name: str, error: Exception) -> None:
        """Record a failed start, as ``left`` does.

        But a method that worked after an earlier start stays unfinished if the error is
        ``NotApplicable``.
        """
        earlier = self.records[name]
        had_turns = earlier.outcome == MethodOutcome.UNFINISHED and earlier.work > 0
        if had_turns and isinstance(error, NotApplicable):
            sentence = f"It could not be started again. {error}"
            self.set_outcome(name, MethodOutcome.UNFINISHED, sentence)
            self._log(name, sentence)
        else:
            self.left(name, error)

    def warn(self, name: str, error: Exception) -> None:
        """Record that a method could not improve its tables, and goes on with those it has."""
        outcome, reason = _explained(error)
        sentence = f"It {outcome} while preparing, and kept its earlier tables. {reason}"
        self.set_outcome(name, MethodOutcome.UNFINISHED, sentence)
        self._log(name, sentence)

    def _log(self, name: str, text: str) -> None:
        """A method that is started again often has the same news again, which is not repeated."""
        if self._latest_lines.get(name) != text:
            self._latest_lines[name] = text
            self.tell(f"{name}: {text}".strip())


def _explained(error: Exception) -> tuple[MethodOutcome, str]:
    """The outcome that an exception stands for, and its text as a sentence."""
    text = str(error).rstrip(".") or type(error).__name__
    sentence = f"{text[0].upper()}{text[1:]}."
    if isinstance(error, NotApplicable):
        return MethodOutcome.DOES_NOT_APPLY, sentence
    if isinstance(error, GaveUp):
        return MethodOutcome.GAVE_UP, sentence
    return MethodOutcome.FAILED, sentence
