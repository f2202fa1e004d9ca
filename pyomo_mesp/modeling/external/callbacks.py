"""Adding cuts while an integer solver searches, for the solvers that allow it: SCIP and Gurobi.

A *cut* is a linear row that every true solution satisfies, but that the solver's model may lack.
The solver calls back at each integer point that it is about to accept, and gets the cuts that the
point violates. Exceptions cannot pass through a solver, so callbacks store them in a list
``errors``.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.tee import capture_output

from pyomo_mesp.bounds.linearization import Row
from pyomo_mesp.modeling.external.formulation import Formulation
from pyomo_mesp.support.arrays import Array

# A function that takes an integer point and returns the cuts that the point violates.
Separator = Callable[[Array], list[Row]]
# These options switch off SCIP's reductions that are valid only if it has all the rows.
_SCIP_OPTIONS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
}


@contextmanager
def lazy_cuts(solver: Any, formulation: Formulation, separate: Separator) -> Iterator[None]:
    """Inside this context, a solver with callbacks asks ``separate`` for cuts at integer points.

    Other solvers are left as they are. An error in a callback stops the solver, and is raised here.
    """
    errors: list[BaseException] = []
    if hasattr(solver, "cbLazy"):
        hooked = _with_gurobi(solver, formulation, separate, errors)
    elif hasattr(solver, "_create_solver_model") and "scip" in repr(type(solver).__mro__).lower():
        hooked = _with_scip(solver, formulation, separate, errors)
    else:
        yield
        return
    with hooked:
        yield
    if errors:
        raise errors[0]


@contextmanager
def _with_gurobi(
    solver: Any, formulation: Formulation, separate: Separator, errors: list[BaseException]
) -> Iterator[None]:
    """Install the callback on a Gurobi solver, inside this context.

    The methods used here are common to Pyomo's three persistent interfaces to Gurobi. A callback
    that the user has set is still called, and is restored afterwards.
    """
    from gurobipy import GRB

    variables = formulation.constrained_variables()

    users_callback = solver._callback_func

    def callback(model: Any, _solver: Any, where: int) -> None:
        try:
            if users_callback is not None:
                users_callback(model, solver, where)
            if where == GRB.Callback.MIPSOL:
                solver.cbGetSolution(variables)
                for constraint in formulation.add(separate(formulation.read())):
                    solver.cbLazy(constraint)
        except BaseException as error:
            errors.append(error)
            solver._solver_model.terminate()

    # LazyConstraints is a parameter of Gurobi's model, so it must be set after each set_instance.
    set_instance = solver.set_instance

    def set_instance_for_lazy_cuts(*arguments: Any, **keywords: Any) -> None:
        set_instance(*arguments, **keywords)
        with capture_output():
            solver.set_gurobi_param("LazyConstraints", 1)
        solver.set_callback(callback)

    try:
        with _replaced(solver, "set_instance", set_instance_for_lazy_cuts):
            yield
    finally:
        solver.set_callback(users_callback)


@contextmanager
def _with_scip(
    solver: Any, formulation: Formulation, separate: Separator, errors: list[BaseException]
) -> Iterator[None]:
    """Install a constraint handler on each model that a SCIP solver makes, inside this context.

    Pyomo gives no public access to SCIP's model, so the private method that makes it is wrapped.
    """
    create = solver._create_solver_model

    def create_with_handler(*arguments: Any) -> Any:
        created = create(*arguments)
        scip = created[0]
        scip_variables = solver._pyomo_var_to_solver_var_map
        columns = [scip_variables.get(variable) for variable in formulation.variables]
        scip.setParams(_SCIP_OPTIONS)
        scip.includeConshdlr(
            _scip_handler(formulation, columns, separate, errors),
            "criterion",
            "holds each block's value to its criterion",
            enfopriority=-10_000_000,
            chckpriority=-10_000_000,
            needscons=False,
        )
        return created

    with _replaced(solver, "_create_solver_model", create_with_handler):
        yield


def _scip_handler(
    formulation: Formulation, columns: list[Any], separate: Separator, errors: list[BaseException]
) -> Any:
    """A SCIP constraint handler that adds the cuts from ``separate``.

    ``columns`` has SCIP's variable for each of the formulation's variables, or None if SCIP has
    none.
    """
    from pyscipopt import SCIP_RESULT, Conshdlr, quicksum

    class Handler(Conshdlr):
        """Checks SCIP's points. ``added`` holds the ids of the constraints it has given SCIP."""

        def __init__(self) -> None:
            self.added: set[int] = set()

        def _check(self, solution: Any, may_add: bool) -> dict[str, Any]:
            """Tell SCIP whether a solution is feasible, and add violated cuts if ``may_add``.

            A solution of None means SCIP's current one.
            """
            try:
                values = (
                    np.nan if column is None else self.model.getSolVal(solution, column)
                    for column in columns
                )
                rows = separate(np.fromiter(values, float))
                pairs = zip(rows, formulation.add(rows), strict=True)
                # Skip the rows that SCIP already has. It checks those itself, by its tolerances.
                new = {
                    id(constraint): row
                    for row, constraint in pairs
                    if id(constraint) not in self.added
                }
                if not new:
                    return {"result": SCIP_RESULT.FEASIBLE}
                if not may_add:
                    return {"result": SCIP_RESULT.INFEASIBLE}
                for row in new.values():
                    terms = zip(row.coefficients.tolist(), row.columns.tolist(), strict=True)
                    self.model.addCons(quicksum(a * columns[j] for a, j in terms) <= row.side)
                self.added.update(new)
                return {"result": SCIP_RESULT.CONSADDED}
            except BaseException as error:
                errors.append(error)
                self.model.interruptSolve()
                return {"result": SCIP_RESULT.FEASIBLE}

        def conscheck(self, _constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
            return self._check(solution, may_add=False)

        def consenfolp(self, *_: Any) -> dict[str, Any]:
            return self._check(None, may_add=True)

        def consenfops(self, *_: Any) -> dict[str, Any]:
            return self._check(None, may_add=True)

        def conslock(self, *_: Any) -> None:
            """Declare no variable locks. Only dual reductions use them, and those are off."""

    return Handler()


@contextmanager
def _replaced(solver: Any, name: str, method: Callable[..., Any]) -> Iterator[None]:
    """Replace a method on this one solver object, inside this context."""
    previous = vars(solver).get(name)
    vars(solver)[name] = method
    try:
        yield
    finally:
        del vars(solver)[name]
        if previous is not None:
            vars(solver)[name] = previous
