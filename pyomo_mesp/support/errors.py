"""The exceptions that the package raises."""


class MESPError(Exception):
    """Base class of every error that this package raises on purpose."""


class InvalidInputError(MESPError, ValueError):
    """Input that cannot be used. The message names the cause and the mend."""


class SolverUnavailableError(MESPError, ImportError):
    """A solver or an optional package is missing. The message says how to install it."""


class Overdue(MESPError):
    """The time limit passed before there was anything to report. The public functions catch it."""


class DomainError(MESPError, ArithmeticError):
    """A relaxation was evaluated where it is undefined. Solvers catch this and step back."""


class Abandoned(BaseException):
    """Nobody wants this task's result any more. Like Ctrl-C, it passes every ordinary handler."""


def stopped_by(stop: BaseException) -> str:
    """The words for ``Overdue`` or Ctrl-C."""
    return "time limit" if isinstance(stop, Overdue) else "interrupt"
