"""Adding cuts while an integer solver searches, for the solvers that allow it: SCIP and Gurobi."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.tee import capture_output

from pyomo_mesp.bounds.linearization import Row
from pyomo_mesp.modeling.external.formulation import Formulation
from pyomo_mesp.support.arrays import Array

# Given a whole point that the solver would accept, it gives the rows that cut the point off.
Separator = Callable[[Array], list[Row]]
# SCIP must not reason as if it had seen all the rows.
_SCIP_OPTIONS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
}


@contextmanager
def lazy_cuts(solver: Any, formulation: Formulation, separate: Separator) -> Iterator[None]:
    """Within this, a solver that has callbacks asks for cuts at each whole point that it finds.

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
    """Pyomo's three persistent interfaces to Gurobi agree in the methods that are used here."""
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

    # The parameter belongs to Gurobi's model, which each call of set_instance makes anew.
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
    """Pyomo has no public way to SCIP's model, so this joins in where that model is made."""
    create = solver._create_solver_model

    def create_with_handler(*arguments: Any) -> Any:
        made = create(*arguments)
        scip = made[0]
        known = solver._pyomo_var_to_solver_var_map
        columns = [known.get(variable) for variable in formulation.variables]
        scip.setParams(_SCIP_OPTIONS)
        scip.includeConshdlr(
            _scip_handler(formulation, columns, separate, errors),
            "criterion",
            "holds each block's value to its criterion",
            enfopriority=-10_000_000,
            chckpriority=-10_000_000,
            needscons=False,
        )
        return made

    with _replaced(solver, "_create_solver_model", create_with_handler):
        yield


def _scip_handler(
    formulation: Formulation, columns: list[Any], separate: Separator, errors: list[BaseException]
) -> Any:
    from pyscipopt import SCIP_RESULT, Conshdlr, quicksum

    class Handler(Conshdlr):
        def __init__(self) -> None:
            self.added: set[int] = set()

        def _judge(self, solution: Any, may_add: bool) -> dict[str, Any]:
            try:
                values = (
                    np.nan if k is None else self.model.getSolVal(solution, k) for k in columns
                )
                rows = separate(np.fromiter(values, float))
                pairs = zip(rows, formulation.add(rows), strict=True)
                # SCIP itself judges the rows that it has, by its own tolerances.
                new = {id(key): row for row, key in pairs if id(key) not in self.added}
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
            return self._judge(solution, may_add=False)

        def consenfolp(self, *_: Any) -> dict[str, Any]:
            return self._judge(None, may_add=True)

        def consenfops(self, *_: Any) -> dict[str, Any]:
            return self._judge(None, may_add=True)

        def conslock(self, *_: Any) -> None:
            """Locks serve only the dual reductions, which are switched off."""

    return Handler()


@contextmanager
def _replaced(solver: Any, name: str, method: Callable[..., Any]) -> Iterator[None]:
    """Give this one solver object another method for a while."""
    own = vars(solver).get(name)
    vars(solver)[name] = method
    try:
        yield
    finally:
        del vars(solver)[name]
        if own is not None:
            vars(solver)[name] = own
