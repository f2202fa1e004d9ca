"""HiGHS, which proposes points, multipliers and rays. Nothing that it says is taken on trust."""

import threading
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.program import Entries
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.work import charge

# A linear program with fewer entries ends before anyone could notice Ctrl-C waiting for it.
_INSTANT = 20_000
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
# The least work of one of its nodes.
NODE_WORK = 5e-4


class HighsAnswer(NamedTuple):
    """What HiGHS claims.

    Attributes:
        status: ``"optimal"``, ``"infeasible"``, ``"unbounded"`` or ``"stopped"``.
        z: Its best point, if it has one.
        multipliers: Those of the rows, positive where the upper side holds the objective down.
        bound: For an integer program, the most that it says the objective can be.
    """

    status: str
    z: Array | None = None
    multipliers: Array | None = None
    bound: float = np.inf


class Highs:
    """Maximise ``gain @ z`` over ``low <= A z <= high`` and ``lower <= z <= upper``.

    Each run starts from the last one's basis.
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
        # Its Python callbacks refer back to it, which would keep each model in memory for long.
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
        self._factors, starts, columns, values = _lifted(entries, len(sides[0]))
        kinds = np.zeros(len(gain), np.int32) if integer is None else integer.astype(np.int32)
        rowwise = 2
        minimise = 1
        self._solver.passModel(
            len(gain), len(self._factors), len(values), rowwise, minimise, 0.0,
            -self._unit * gain, *bounds, sides[0] * self._factors, sides[1] * self._factors,
            starts, columns, values, kinds,
        )  # fmt: skip

    def set_bounds(self, lower: Array, upper: Array) -> None:
        """For the first columns, as many as are given."""
        known = self._bounds[:, : len(lower)]
        moved = ((lower != known[0]) | (upper != known[1])).nonzero()[0]
        known[:] = lower, upper
        self._solver.changeColsBounds(len(moved), self._columns[moved], lower[moved], upper[moved])

    def set_start(self, z: Array) -> None:
        """A point for an integer program to begin from, if it is feasible."""
        self._solver.setSolution(len(z), self._columns, z)

    def set_absolute_gap(self, gap: float) -> None:
        """Let an integer program stop at this absolute gap, in the units of ``gain``."""
        self._solver.setOptionValue("mip_abs_gap", gap * self._unit)

    def set_sides(self, low: Array, high: Array) -> None:
        rows = np.arange(len(low), dtype=np.int32)
        self._solver.changeRowsBounds(len(low), rows, low * self._factors, high * self._factors)

    def add_rows(self, entries: Entries, high: Array) -> None:
        factors, starts, columns, values = _lifted(entries, len(high))
        self._factors, low = np.append(self._factors, factors), np.full(len(high), -np.inf)
        self._solver.addRows(len(high), low, high * factors, len(values), starts, columns, values)

    def keep_rows(self, kept: Mask) -> None:
        dropped = (~kept).nonzero()[0].astype(np.int32)
        self._factors = self._factors[kept]
        self._solver.deleteRows(len(dropped), dropped)

    def magnify(self, factor: float) -> None:
        """Scale the objective, and so ask for multipliers that are this much more accurate."""
        self._unit *= factor
        self._solver.changeColsCost(len(self._gain), self._columns, -self._unit * self._gain)

    def restart(self, presolve: bool = False) -> None:
        """From no basis, by the simplex method."""
        self._solver.clearSolver()
        self._solver.setOptionValue("solver", "choose")
        self._solver.setOptionValue("presolve", "on" if presolve else "off")

    def run(self, seconds: float) -> HighsAnswer:
        """After Ctrl-C, this object must not be used again."""
        solver = self._solver
        if seconds <= 0:
            return HighsAnswer("stopped")
        solver.setOptionValue("time_limit", solver.getRunTime() + seconds)
        if self._integer or self._entries > _INSTANT:
            self._run_aside()
        else:
            self._run_briefly()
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
            found = info.primal_solution_status == feasible
            bound = -np.inf if status == "infeasible" else -info.mip_dual_bound / self._unit
            z = np.array(solver.getSolution().col_value) if found else None
            return HighsAnswer(status, z, None, bound if found or status != "unbounded" else np.inf)
        if status != "optimal":
            return HighsAnswer(status)
        solution = solver.getSolution()
        multipliers = np.array(solution.row_dual) * self._factors / -self._unit
        return HighsAnswer(status, np.array(solution.col_value), multipliers)

    def _work(self) -> float:
        """That of the last run. An integer program costs much more than its pivots."""
        info = self._solver.getInfo()
        size = self._entries + len(self._columns)
        pivots = max(info.simplex_iteration_count, 0)
        nodes = max(info.mip_node_count, 0)
        linear = 4e-4 + 3e-7 * size + pivots * (1e-5 + 2e-9 * size)
        return 5e-3 + 5 * linear + NODE_WORK * nodes if self._integer else linear

    def run_down_to(self, cutoff: float, seconds: float) -> Array | None:
        """Run a linear program until its bound passes the cutoff, and return those multipliers.

        None if it ends otherwise. The next run then starts from there, and costs little.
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
        """After "infeasible", multipliers that may prove it."""
        if not self._solver.getDualRayExist()[1]:
            return None
        return -np.array(self._solver.getDualRay()[2]) * self._factors

    def _run_briefly(self) -> None:
        """Run, and leave this thread's HiGHS scheduler as it was.

        A thread's first run starts its scheduler, and later runs that ask for another number of
        threads fail. One that the user started must not be reset: we may be inside their callback.
        """
        solver = self._solver
        theirs = solver.getThreadSchedulerNumThreads()
        solver.setOptionValue("threads", theirs or 1)
        try:
            solver.run()
        finally:
            if not theirs:
                solver.resetThreadScheduler(False)

    def _run_aside(self) -> None:
        """Run on another thread, so that this one hears Ctrl-C at once."""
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
                # This ends a task that has been abandoned.
                charge(0.0)
        finally:
            stop.set()


def _objective_unit(gain: Array) -> float:
    """A power of two that lifts the costs clear of the absolute tolerances."""
    sizes = np.abs(gain[gain != 0])
    if not len(sizes):
        return 1.0
    largest = np.clip(1e-3 * sizes.max() / sizes.min(), 1e2, 1e5)
    return float(np.ldexp(1.0, unit_exponent(sizes.max() / largest)))


def _lifted(entries: Entries, rows: int) -> tuple[Array, np.ndarray, np.ndarray, Array]:
    """Row factors that keep small coefficients from being dropped, and the rows times them."""
    row, column, value = entries
    largest = np.zeros(rows)
    smallest = np.full(rows, np.inf)
    np.maximum.at(largest, row, np.abs(value))
    np.minimum.at(smallest, row, np.abs(value))
    largest[largest == 0] = 1.0
    factors = np.ldexp(1.0, unit_exponent(largest / np.clip(1e-3 * largest / smallest, 1.0, 1e7)))
    starts = np.searchsorted(row, np.arange(rows)).astype(np.int32)
    return factors, starts, column.astype(np.int32), value * factors[row]
