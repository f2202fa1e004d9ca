"""Convergence must not depend on the last bits of the covariance."""

import numpy as np
import pytest
from reference import benchmark, brute_force, needs_data, random_covariance, side_constraints

from pyomo_mesp import Problem, bound
from pyomo_mesp.bounds.solvers.newton import Newton
from pyomo_mesp.support.rounding import EPS

# Rows A x <= b that leave no interior, for n = 7 and s = 3.
REGIONS = {
    "opposed": ([[1, 1, 1, 0, 0, 0, 0], [-1, -1, -1, 0, 0, 0, 0]], [1, -1]),
    "partition": ([[1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1]], [1, 2]),
    "cycle": ([[1, -1, 0, 0, 0, 0, 0], [0, 1, -1, 0, 0, 0, 0], [-1, 0, 1, 0, 0, 0, 0]], [0, 0, 0]),
    "point": ([[-1, -1, -1, 0, 0, 0, 0]], [-3]),
}
BOUNDS = ["linx", "ddfact", "augmented", "augmented-comp", "ddfact+ddfact-comp", "linx+augmented"]


def perturbed(C, seed):
    """C with each entry moved by a few units in the last place, symmetrically."""
    noise = np.random.default_rng(seed).integers(-2, 3, C.shape)
    return C * (1.0 + (noise + noise.T) * EPS)


@pytest.fixture
def steps(monkeypatch):
    """A list that grows with each Newton step. A stall shows here even if a restart rescues it."""
    taken, step = [], Newton.step

    def counting(self, tol=0.0):
        taken.append(tol)
        return step(self, tol)

    monkeypatch.setattr(Newton, "step", counting)
    return taken


@pytest.mark.parametrize("name", BOUNDS)
@pytest.mark.parametrize("region", REGIONS)
def test_a_region_with_no_interior(region, name, steps):
    A, b = map(np.array, REGIONS[region])
    values = []
    for seed in range(3):
        C = perturbed(random_covariance(7, 2), seed)
        steps.clear()
        found = bound(Problem(C, 3, A, b), name.split("+") if "+" in name else name)
        assert found.status == "optimal" and len(steps) <= 150, seed
        assert found.certified and found.value >= brute_force(C, 3, lambda x: (A @ x <= b).all())
        values.append(found.value)
    assert np.ptp(values) <= 1e-6


@needs_data
@pytest.mark.parametrize("seed", range(2))
def test_the_augmented_scaling_follows_negative_curvature(seed, steps):
    found = bound(Problem(perturbed(benchmark(90), seed), 59, *side_constraints(90)), "augmented")
    assert found.status == "optimal" and len(steps) <= 150
    assert found.value <= 298.3172
