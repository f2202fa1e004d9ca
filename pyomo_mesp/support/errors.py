"""The exceptions that the package raises.

*Work* is an estimate of computing time, in units of about a second.
"""


class MESPError(Exception):
    """Base class of every error that this package raises on purpose."""


class InvalidInputError(MESPError, ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SolverUnavailableError(MESPError, ImportError):
    """A solver or an optional package is missing. The message says how to install it."""


class Overdue(MESPError):
    """A time or work limit passed before a step had a result. The public functions catch this."""


class DomainError(MESPError, ArithmeticError):
    """A numerical step failed, as on a singular matrix or outside a relaxation's domain.

    A solver catches this and shortens its step. Other callers do without the result.
    """


class Abandoned(BaseException):
    """Ends a worker's task whose result is no longer needed.

    Like ``KeyboardInterrupt``, it is not caught by ``except Exception``.
    """


def stopped_by(stop: BaseException) -> str:
    """The reason to report for a stop by ``Overdue`` or by ``KeyboardInterrupt``."""
    return "time limit" if isinstance(stop, Overdue) else "interrupt"
