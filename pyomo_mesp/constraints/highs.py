"""A wrapper for the HiGHS solver of linear and mixed-integer programs.

HiGHS works to tolerances, so callers check the points, multipliers and infeasibility rays that it
returns. z is the vector of variables (columns). The wrapper scales the rows and the objective for
HiGHS, and undoes that in the results. *Work* is a deterministic estimate of running time, which
``charge`` records. A *row* is a linear constraint.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.program import Entries
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.work import charge

# The HiGHS options that every model starts with.
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
# The least work that one node of HiGHS's branch and bound takes.
NODE_WORK = 5e-4


class HighsParams:
    """The tuning of how HiGHS is run.

    Attributes:
        most_inline_entries: A linear program that was built with at most this many nonzeros runs on
            the calling thread. It ends so soon that Ctrl-C is not noticeably delayed.
    """

    most_inline_entries = 20_000


class HighsAnswer(NamedTuple):
    """The unchecked result of one run of HiGHS.

    Attributes:
        status: ``"optimal"``, ``"infeasible"``, ``"unbounded"`` or ``"stopped"``. It is also
            ``"unbounded"`` if HiGHS cannot tell that from infeasible.
        z: The best point that HiGHS found, or None.
        multipliers: The dual value of each row, for a linear program that was solved to optimality.
            It is positive where the row's upper side binds.
        bound: For an integer program, HiGHS's upper bound on the objective.
    """

    status: str
    z: Array | None = None
    multipliers: Array | None = None
    bound: float = np.inf


class Highs:
    """Maximise ``gain @ z`` over ``low <= A z <= high`` and ``lower <= z <= upper``.

    Each run starts from the basis of the previous run.

    Args:
        gain: The objective coefficients.
        entries: The nonzeros of A.
        sides: The arrays (low, high).
        bounds: The arrays (lower, upper).
        integer: A mask of the integer variables, if there are any.
        options: HiGHS options, which override the defaults.
    """

    def __init__(
        self,
        gain: Array,
        entries: Entries,
        sides: tuple[Array, Array],
        bounds: tuple[Array, Array],
        integer: Mask | None = None,
        **options: Any,
    ) -> None:
        import highspy

        self._solver: Any = highspy.Highs()
        # The solver's Python callbacks form a reference cycle with it, which would delay freeing
        # the model's memory.
        self._solver.disableCallbacks()
        self._solver.callbacks = []
        self._bounds = np.array(bounds)
        self._integer = integer is not None and bool(integer.any())
        self._columns = np.arange(len(gain), dtype=np.int32)
        self._entries = len(entries.row)
        for name, value in {**_OPTIONS, "presolve": "off", **options}.items():
            self._solver.setOptionValue(name, value)
        self._gain = gain
        self._unit = _objective_unit(gain)
        self._factors, starts, columns, values = _scaled_rows(entries, len(sides[0]))
        kinds = np.zeros(len(gain), np.int32) if integer is None else integer.astype(np.int32)
        rowwise = 2
        minimise = 1
        self._solver.passModel(
            len(gain),
            len(self._factors),
            len(values),
            rowwise,
            minimise,
            0.0,
            -self._unit * gain,
            *bounds,
            sides[0] * self._factors,
            sides[1] * self._factors,
            starts,
            columns,
            values,
            kinds,
        )

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """Change the bounds of the first ``len(lower)`` columns."""
        known = self._bounds[:, : len(lower)]
        moved = ((lower != known[0]) | (upper != known[1])).nonzero()[0]
        known[:] = lower, upper
        self._solver.changeColsBounds(len(moved), self._columns[moved], lower[moved], upper[moved])

    def set_start(self, z: Array) -> None:
        """Give an integer program a starting point, which HiGHS uses if it is feasible."""
        self._solver.setSolution(len(z), self._columns, z)

    def set_absolute_gap(self, gap: float) -> None:
        """Let an integer program stop at this absolute gap, in the units of ``gain``."""
        self._solver.setOptionValue("mip_abs_gap", gap * self._unit)

    def set_sides(self, low: Array, high: Array) -> None:
        """Change the lower and upper sides of all the rows."""
        rows = np.arange(len(low), dtype=np.int32)
        self._solver.changeRowsBounds(len(low), rows, low * self._factors, high * self._factors)

    def add_rows(self, entries: Entries, high: Array) -> None:
        """Append the inequalities ``A z <= high``, where A has these entries."""
        factors, starts, columns, values = _scaled_rows(entries, len(high))
        self._factors = np.append(self._factors, factors)
        low = np.full(len(high), -np.inf)
        self._solver.addRows(len(high), low, high * factors, len(values), starts, columns, values)

    def keep_rows(self, kept: Mask) -> None:
        """Delete the rows that are not in the mask ``kept``."""
        dropped = (~kept).nonzero()[0].astype(np.int32)
        self._factors = self._factors[kept]
        self._solver.deleteRows(len(dropped), dropped)

    def magnify(self, factor: float) -> None:
        """Scale the objective inside HiGHS, to make the multipliers ``factor`` times as exact."""
        self._unit *= factor
        self._solver.changeColsCost(len(self._gain), self._columns, -self._unit * self._gain)

    def restart(self, presolve: bool = False) -> None:
        """Discard the basis, so that the next run starts afresh with the simplex method.

        ``presolve`` says whether HiGHS presolves the model from then on.
        """
        self._solver.clearSolver()
        self._solver.setOptionValue("solver", "choose")
        self._solver.setOptionValue("presolve", "on" if presolve else "off")

    def run(self, seconds: float) -> HighsAnswer:
        """Solve within this time limit.

        If Ctrl-C interrupts the run, do not use this object again.
        """
        solver = self._solver
        if seconds <= 0:
            return HighsAnswer("stopped")
        solver.setOptionValue("time_limit", solver.getRunTime() + seconds)
        if self._integer or self._entries > HighsParams.most_inline_entries:
            self._run_on_new_thread()
        else:
            self._run_on_this_thread()
        charge(self._work())
        status = {
            "kOptimal": "optimal",
            "kInfeasible": "infeasible",
            "kUnbounded": "unbounded",
            "kUnboundedOrInfeasible": "unbounded",
        }.get(solver.getModelStatus().name, "stopped")
        if self._integer:
            info = solver.getInfo()
            feasible = 2
            has_point = info.primal_solution_status == feasible
            bound = -np.inf if status == "infeasible" else -info.mip_dual_bound / self._unit
            z = np.array(solver.getSolution().col_value) if has_point else None
            return HighsAnswer(
                status, z, None, bound if has_point or status != "unbounded" else np.inf
            )
        if status != "optimal":
            return HighsAnswer(status)
        solution = solver.getSolution()
        multipliers = np.array(solution.row_dual) * self._factors / -self._unit
        return HighsAnswer(status, np.array(solution.col_value), multipliers)

    def _work(self) -> float:
        """Estimate the work of the last run from the model's size, and the pivots and nodes."""
        info = self._solver.getInfo()
        size = self._entries + len(self._columns)
        pivots = max(info.simplex_iteration_count, 0)
        nodes = max(info.mip_node_count, 0)
        linear = 4e-4 + 3e-7 * size + pivots * (1e-5 + 2e-9 * size)
        return 5e-3 + 5 * linear + NODE_WORK * nodes if self._integer else linear

    def run_down_to(self, cutoff: float, seconds: float) -> Array | None:
        """Solve a linear program only until its dual bound falls below the cutoff.

        Returns the row multipliers at that moment, or None if the run ends for any other reason. A
        later run continues from the same basis, so little work is repeated.
        """
        self._solver.setOptionValue("objective_bound", -self._unit * cutoff)
        self.run(seconds)
        self._solver.setOptionValue("objective_bound", np.inf)
        passed = self._solver.getModelStatus().name == "kObjectiveBound"
        return self.last_multipliers() if passed else None

    def last_multipliers(self) -> Array | None:
        """The row multipliers of the last run, also if HiGHS stopped short of the optimum."""
        solution = self._solver.getSolution()
        if not solution.dual_valid:
            return None
        return np.array(solution.row_dual) * self._factors / -self._unit

    def ray(self) -> Array | None:
        """After an infeasible run, the Farkas ray (a multiplier for each row), if there is one."""
        if not self._solver.getDualRayExist()[1]:
            return None
        return -np.array(self._solver.getDualRay()[2]) * self._factors

    def _run_on_this_thread(self) -> None:
        """Run HiGHS on the calling thread, and leave that thread's HiGHS scheduler as it was.

        A thread's first run starts its scheduler, and later runs that ask for another number of
        threads fail. So a scheduler that this run starts is reset afterwards. One that the user
        started is not reset, because this code may be running inside the user's HiGHS callback.
        """
        solver = self._solver
        existing_threads = solver.getThreadSchedulerNumThreads()
        solver.setOptionValue("threads", existing_threads or 1)
        try:
            solver.run()
        finally:
            if not existing_threads:
                solver.resetThreadScheduler(False)

    def _run_on_new_thread(self) -> None:
        """Run HiGHS on a new thread, so that the calling thread can respond to Ctrl-C at once."""
        from highspy import cb

        kinds = cb.HighsCallbackType
        kind = kinds.kCallbackMipInterrupt if self._integer else kinds.kCallbackSimplexInterrupt
        solver = self._solver
        stop = threading.Event()
        done = threading.Event()

        def check(_kind: Any, _message: Any, _state: Any, orders: Any, _data: Any) -> None:
            orders.user_interrupt = stop.is_set()

        def work() -> None:
            try:
                solver.setCallback(check, None)
                solver.startCallback(kind)
                solver.run()
            finally:
                done.set()

        try:
            threading.Thread(target=work, name="HiGHS").start()
            while not done.wait(0.05):
                # ``charge`` raises an exception if the current task has been cancelled.
                charge(0.0)
        finally:
            stop.set()


def _objective_unit(gain: Array) -> float:
    """A power of two by which to multiply the objective, so that it exceeds HiGHS's tolerances."""
    sizes = np.abs(gain[gain != 0])
    if not len(sizes):
        return 1.0
    largest = np.clip(1e-3 * sizes.max() / sizes.min(), 1e2, 1e5)
    return float(np.ldexp(1.0, unit_exponent(sizes.max() / largest)))


def _scaled_rows(entries: Entries, rows: int) -> tuple[Array, np.ndarray, np.ndarray, Array]:
    """Scale each row by a power of two, so that HiGHS does not drop its small coefficients.

    Returns:
        The factor of each row, and then the scaled matrix in compressed row form: the start of each
        row, the column indices, and the values.
    """
    row, column, value = entries
    largest = np.zeros(rows)
    smallest = np.full(rows, np.inf)
    np.maximum.at(largest, row, np.abs(value))
    np.minimum.at(smallest, row, np.abs(value))
    largest[largest == 0] = 1.0
    factors = np.ldexp(1.0, unit_exponent(largest / np.clip(1e-3 * largest / smallest, 1.0, 1e7)))
    starts = np.searchsorted(row, np.arange(rows)).astype(np.int32)
    return factors, starts, column.astype(np.int32), value * factors[row]
