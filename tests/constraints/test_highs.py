"""The user's own HiGHS and ours share a thread, in any order."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.program import Entries


def ours(integer=False):
    entries = Entries(np.array([0, 0]), np.array([0, 1]), np.ones(2))
    sides, bounds = (np.zeros(1), np.ones(1)), (np.zeros(2), np.ones(2))
    answer = Highs(np.array([1.0, 2.0]), entries, sides, bounds, np.full(2, integer)).run(np.inf)
    return answer.status == "optimal" and list(answer.z) == [0, 1]


def theirs(threads, callback=None):
    solver, weights = highspy.Highs(), np.random.default_rng(0).integers(1, 99, (3, 12)).tolist()
    solver.silent()
    solver.setOptionValue("threads", threads)
    x = solver.addBinaries(12)
    gain, *rows = (sum(w * v for w, v in zip(row, x, strict=True)) for row in weights)
    for row in rows:
        solver.addConstr(row <= 250)
    if callback:
        solver.cbMipInterrupt.subscribe(callback)
    solver.setObjective(gain, highspy.ObjSense.kMaximize)
    solver.run()
    return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal


def on_a_new_thread(steps):
    """Each thread has a scheduler of its own, so no other test has touched this one's."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(steps).result()


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("threads", [1, 3, 4])
def test_before_and_after_the_users_runs(threads, integer):
    assert all(on_a_new_thread(lambda: [ours(integer), theirs(threads), ours(integer)]))
    assert all(on_a_new_thread(lambda: [theirs(threads), ours(integer), theirs(threads)]))


@pytest.mark.parametrize("threads", [1, 4])
def test_inside_the_users_callback(threads):
    answers = []
    assert on_a_new_thread(lambda: theirs(threads, lambda _: answers.append(ours())))
    assert answers and all(answers)
