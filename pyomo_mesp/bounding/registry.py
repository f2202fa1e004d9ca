"""The relaxations by name."""

from __future__ import annotations

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.relaxations.augmented import Augmented
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.complement import Complement
from pyomo_mesp.relaxations.ddfact import DDFact
from pyomo_mesp.relaxations.linx import Linx
from pyomo_mesp.results import Array

_COMPLEMENT = "-comp"
# Functions of x alone. BQP lifts x to a matrix, so it has solvers of its own.
_KINDS: dict[str, type[Relaxation]] = {"linx": Linx, "ddfact": DDFact, "augmented": Augmented}

# linx is its own complement.
NAMES = ("linx", *(k + c for k in (*_KINDS, "bqp") if k != "linx" for c in ("", _COMPLEMENT)))


def is_complement(name: str) -> bool:
    return name.endswith(_COMPLEMENT)


def is_lifted(name: str) -> bool:
    return name.removesuffix(_COMPLEMENT) not in _KINDS


def check(name: str, covariance: Covariance) -> None:
    """Refuse a name that is unknown, or that does not apply to this covariance."""
    if name not in NAMES:
        raise InvalidInputError(
            f"Unknown relaxation {name!r}. Choose from {', '.join(NAMES)}, a list of those, "
            "or 'best'."
        )
    if is_complement(name) and (rank := covariance.rank(covariance.n)) < covariance.n:
        raise InvalidInputError(
            f"{name!r} needs the inverse of the covariance, which is singular (rank {rank} of "
            f"{covariance.n}). Use {name.removesuffix(_COMPLEMENT)!r} or 'linx'."
        )


def create(name: str, C: Array, s: int) -> Relaxation:
    """The named relaxation of a positive definite array."""
    kind = _KINDS[name.removesuffix(_COMPLEMENT)]
    return Complement(kind, C, s) if is_complement(name) else kind(C, s)


def build(name: str, covariance: Covariance, s: int) -> Relaxation:
    """The named relaxation of a user's covariance."""
    check(name, covariance)
    return create(name, covariance.dominant(), s)
