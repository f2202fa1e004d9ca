"""The continuous relaxations as Pyomo grey boxes.

A *grey box* is a function that Pyomo's nonlinear solvers evaluate by calling Python. Here its
inputs are the relaxed choices x, and its one output is a concave upper bound on the entropy of
choosing s variables. A block's own boxes bound that block's criterion instead, and for a variance
the output is a convex lower bound.

*g-scaled* means with generalized scaling: the bound has a positive parameter Upsilon_i for each
variable, which can be tuned to tighten it. psi is log(Upsilon). The *complement* is the equivalent
problem of choosing the n - s variables to leave out, on the inverse of the covariance.
"""

from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy.sparse import coo_matrix

from pyomo_mesp.bounds import registry
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.problem.certificate import CertificateParams
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.sizes import checked_size
from pyomo_mesp.problem.structures import MatrixEntropy
from pyomo_mesp.relaxations.base import MatrixRelaxation, Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, InvalidInputError


class _Undefined(DomainError, PyNumeroEvaluationError):
    """The relaxation is undefined at the inputs.

    The two bases make both this package's solvers and PyNumero's respond by shortening their step.
    """


class GreyBox(ExternalGreyBoxModel):
    """Any relaxation as a grey box, at a log-scaling ``psi`` that can change between solves.

    Attributes:
        _relaxation: The relaxation that is evaluated.
        _x: The current inputs.
        _psi: The current log-scaling, or None until the default is first needed.
        _multiplier: The solver's multiplier for the output, by which the Hessian is multiplied.
        _last: The evaluation at the current inputs and scaling, or None if it is out of date.
        _most: The upper bound on the inputs, as one number or one for each.
    """

    _most: Any = 1

    @property
    def _unit(self) -> float:
        """The factor that turns the relaxation's value into the output."""
        return 1.0

    def __init__(self, relaxation: Relaxation, s: int, psi: Array | None = None) -> None:
        self._relaxation = relaxation
        self._begin(relaxation.n, s, psi)

    def _begin(self, n: int, s: int, psi: Array | None) -> None:
        """Set the initial state, in which each of the n inputs is s / n."""
        self._x = np.full(n, s / n)
        self._psi = psi
        self._multiplier = 1.0
        self._last: Point | None = None

    def _current(self) -> Relaxation:
        """The relaxation to evaluate. A subclass may build it on demand."""
        return self._relaxation

    def _is_for(self, criterion: Criterion, s: int) -> bool:
        """Whether the criterion is an entropy, and this box was made for its covariance and s."""
        relaxation = cast(MatrixRelaxation, self._current())
        if not isinstance(criterion, MatrixEntropy):
            return False
        return (
            np.allclose(relaxation.C, criterion.covariance.dominant(), 1e-9, 0.0)
            and relaxation.s == s
        )

    def _log_scale(self) -> Array:
        """The current psi, which at first is the relaxation's default."""
        if self._psi is None:
            self._psi = self._current().initial_scale()
        return self._psi

    def _set_log_scale(self, psi: Array) -> None:
        self._psi = psi.copy()
        self._last = None

    def _point(self) -> Point:
        """The relaxation evaluated at the current inputs and scaling. The result is cached."""
        relaxation = self._current()
        if self._last is None:
            try:
                if not np.isfinite(self._x).all():
                    raise DomainError("x is not finite")
                self._last = relaxation.at(self._x, self._log_scale())
            except DomainError as error:
                raise _Undefined(f"The relaxation is undefined at these inputs: {error}") from None
        return self._last

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    @property
    def scale(self) -> Array:
        """The scaling vector Upsilon, as a new array."""
        return np.exp(self._log_scale())

    def set_scale(self, scale: Any) -> None:
        """Change Upsilon in place, to one positive number for each variable or one for all."""
        n = len(self._x)
        try:
            values = np.asarray(scale, dtype=float)
        except (TypeError, ValueError):
            raise InvalidInputError(f"The scale must be numbers, not {scale!r}.") from None
        if values.shape not in ((), (n,)):
            raise InvalidInputError(
                f"The scale has shape {values.shape}. Give one number, or one for each of the "
                f"{n} variables."
            )
        if not (np.isfinite(values) & (values > 0)).all():
            raise InvalidInputError("Every entry of the scale must be positive and finite.")
        self._set_log_scale(np.log(np.broadcast_to(values, n)))

    def evaluate_scale_gradient(self) -> Array:
        """The gradient of the output in log(Upsilon), at the current inputs."""
        return self._unit * self._point().scale_gradient()

    def input_names(self) -> list[str]:
        return [f"x{i}" for i in range(len(self._x))]

    def output_names(self) -> list[str]:
        return ["entropy"]

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        """Give bounds and starting values to the input variables that have none."""
        upper_bounds = np.broadcast_to(self._most, len(self._x)).tolist()
        for variable, start, most in zip(
            pyomo_block.inputs.values(), self._x.tolist(), upper_bounds, strict=True
        ):
            # Inputs that the user supplied may be binary, or have tighter bounds.
            if variable.lb is None:
                variable.setlb(0)
            if variable.ub is None:
                variable.setub(most)
            if variable.value is None and variable.is_continuous():
                variable.set_value(start, skip_validation=True)

    def set_input_values(self, input_values: Any) -> None:
        # x is clipped because Ipopt relaxes bounds by about 1e-8, and square roots need x >= 0.
        x = np.asarray(input_values, dtype=float)
        if x.shape != self._x.shape:
            raise InvalidInputError(f"The grey box has {len(self._x)} inputs, not {x.shape}.")
        x = np.clip(x, 0.0, self._most)
        if not np.array_equal(x, self._x):
            self._x = x
            self._last = None

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        (self._multiplier,) = output_con_multiplier_values

    def evaluate_outputs(self) -> Array:
        return np.array([self._unit * self._point().value])

    def evaluate_jacobian_outputs(self) -> coo_matrix:
        # PyNumero needs the same sparsity pattern at every point, so zeros are stored too.
        n = len(self._x)
        pattern = np.zeros(n, int), np.arange(n)
        return coo_matrix((self._unit * self._point().gradient, pattern), shape=(1, n))

    def evaluate_hessian_outputs(self) -> coo_matrix:
        if len(self._x) > CertificateParams.max_dense_order:
            raise InvalidInputError(
                f"A grey box has no Hessian beyond {CertificateParams.max_dense_order:,} inputs. "
                "Use bound or solve."
            )
        values = self._multiplier * self._unit * self._point().hessian()[self._triangle]
        return coo_matrix((values, self._triangle), shape=(len(self._x),) * 2)

    @cached_property
    def _triangle(self) -> tuple[np.ndarray, ...]:
        """The indices of the Hessian's lower triangle."""
        return np.tril_indices(len(self._x))


class _NamedGreyBox(GreyBox):
    """The base of the public grey boxes. ``_name`` is the bound's key in ``bounds/registry.py``."""

    _name: ClassVar[str]

    def __init__(self, covariance: Any, s: int, scale: Any = None) -> None:
        entropy = Entropy(covariance)
        s = checked_size(entropy, s)
        super().__init__(registry.build(self._name, entropy, s), s)
        if scale is not None:
            self.set_scale(scale)


class LinxGreyBox(_NamedGreyBox):
    """The g-scaled linx bound. ``scale`` is Upsilon; by default, a good uniform one."""

    _name = "linx"


class DDFactGreyBox(_NamedGreyBox):
    """The g-scaled factorization bound. ``scale`` is Upsilon; by default, all ones."""

    _name = "ddfact"


class ComplementaryDDFactGreyBox(_NamedGreyBox):
    """The g-scaled factorization bound of the complement. The covariance must be nonsingular."""

    _name = "ddfact-comp"


class AugmentedGreyBox(_NamedGreyBox):
    """The g-scaled augmented factorization bound."""

    _name = "augmented"


class ComplementaryAugmentedGreyBox(_NamedGreyBox):
    """The g-scaled augmented bound of the complement. The covariance must be nonsingular."""

    _name = "augmented-comp"


class SpectralGreyBox(_NamedGreyBox):
    """The g-scaled spectral bound. ``scale`` is Upsilon; by default, all ones.

    Its output is linear in x. At a subset of size s it is at least the entropy, but unlike the
    other grey boxes it need not equal it.
    """

    _name = "spectral"


class NLPGreyBox(_NamedGreyBox):
    """The g-scaled NLP bound, with the identity strategy. By default, ``scale`` is all ones."""

    _name = "nlp"


class ComplementaryNLPGreyBox(_NamedGreyBox):
    """The g-scaled NLP bound of the complement. The covariance must be nonsingular."""

    _name = "nlp-comp"
