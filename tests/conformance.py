"""For each registered criterion, seeded data and the value of every subset from first principles.

A new criterion is tested by being listed in ``FORMS``.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import toy
from cases import kernel
from criterion_models import (
    about_targets,
    about_the_rest,
    design,
    entropy,
    kriging_variance,
    prediction_variance,
)
from scipy import sparse
from scipy.linalg import helmert
from scipy.spatial.distance import cdist

from pyomo_mesp import DOptimalBlock, EntropyBlock, InformationBlock, Kernel, LowRank, VarianceBlock
from pyomo_mesp.cli.criteria import CRITERION_INPUTS

N, S = 9, 4
X = np.array(list(itertools.product((0.0, 1.0), repeat=N)))
SIZES = X.sum(axis=1)
C, WIDER, OTHER = 2.5 * kernel(N, 1), kernel(N + 3, 2), 2 * kernel(N, 3)
RUNS = np.random.default_rng(4).integers(-2, 3, (N, 3)) * (1.0, 10.0, 0.1)
RUNS[5], RUNS[7] = RUNS[2], 2 * RUNS[1]
COST = np.random.default_rng(5).integers(1, 7, N)
REGION = np.arange(N) % 3

_rng = np.random.default_rng(6)
SITES, GIVEN = _rng.random((N, 2)), _rng.random((2, 2))
MODEL = Kernel(length_scale=0.4, kernel="exponential", variance=2.5, nugget=0.1)
FACTOR, NOISE = _rng.normal(size=(N, 6)), _rng.uniform(0.1, 0.5, N)
SENSORS = _rng.normal(size=(N, 2, 3)) * (np.arange(N)[:, None, None] % 3 >= [[0], [1]])
MATRICES = SENSORS.mT @ SENSORS
FACTORS = pd.DataFrame({"a": list("uvuvuvuvv"), "t": [0, 0.5, 1, 1.5, 2, 4, 3, 1, 1.5]})
CODED = np.column_stack((np.ones(N), FACTORS.a == "v", FACTORS.t**2))
# More parameters than candidates, with a prior that ties each to the next.
WIDE = np.random.default_rng(7).normal(size=(N, 12))
CHAIN = 2.5 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
EARLIER = np.array([[1.0, 5.0, 0.1], [0.0, 10.0, -0.3]])
FEW, LIMITS = _rng.normal(size=(5, 3)), [2, 1, 3, 1, 2]


class Form(NamedTuple):
    """The block's data and options, and the value of an x. The options are also flags.

    The value is as it is maximised, so it is minus a variance.

    With repeats, an x has an entry for each time that a run may be used. ``dense`` is the plain
    matrix that gives the same block, and ``flags`` go with the table ``file``.
    """

    data: Any
    value: Any
    options: dict = {}
    dense: Any = None
    file: Any = None
    flags: str = ""


def _kernel(given):
    points = np.vstack((SITES, given))
    K = 2.5 * np.exp(-cdist(points, points) / 0.4) + 0.1 * np.eye(len(points))
    K = K[:N, :N] - K[:N, N:] @ np.linalg.solve(K[N:, N:], K[N:, :N])
    flags = "--coordinates --length-scale 0.4 --kernel exponential --variance 2.5 --nugget 0.1"
    file = None if len(given) else pd.DataFrame(SITES, columns=["x", "y"])
    return Form(MODEL.covariance(SITES, given), lambda x: entropy(K, x), {}, K, file, flags)


def _low_rank(noise):
    """The file's readings have the factor's covariance exactly."""
    K, rank = FACTOR @ FACTOR.T + np.diag(noise), FACTOR.shape[1]
    file = None if noise.any() else pd.DataFrame(np.sqrt(rank + 1) * helmert(8)[:6].T @ FACTOR.T)

    def value(x):
        return entropy(K, x) if noise.any() or x.sum() <= rank else -np.inf

    return Form(LowRank(FACTOR, noise), value, {}, K, file, f"--observations --rank {rank}")


def _repeats(A, repeats):
    copied, table = A.repeat(repeats, axis=0), pd.DataFrame(A).add_prefix("p")
    file, flag = (table.assign(most=repeats), "most") if np.ndim(repeats) else (table, repeats)
    options = {"repeats": repeats}
    return Form(A, lambda x: design(copied, 0, x), options, copied, file, f"--repeats {flag}")


def _as_variance(own, **options):
    """The same covariance, under the mean variance."""
    return own._replace(value=lambda x: -kriging_variance(own.dense, x), options=options)


def _with_targets():
    """A kernel on more sites, given two stations."""
    points = np.vstack((SITES, SITES[:3] ** 2, GIVEN))
    K = 2.5 * np.exp(-cdist(points, points) / 0.4) + 0.1 * np.eye(len(points))
    K = K[:-2, :-2] - K[:-2, -2:] @ np.linalg.solve(K[-2:, -2:], K[-2:, :-2])
    own = Form(MODEL.covariance(points[:-2], GIVEN), None, dense=K)
    return _as_variance(own, targets=[9, 10, 11])


def _universal(name):
    """Kriging with a trend in the height, whose variances come from GSTools.

    "trend" is given four stations. "sensors" has weights and noisy sensors too.
    """
    rng = np.random.default_rng(8)
    table = pd.DataFrame(rng.random((N + 4, 3)), columns=["x", "y", "height"])
    sites, given = table[:N], table[N:]
    plain = name == "trend"
    weights = np.ones(N) if plain else np.array([3, 0, 1, 1, 8, 0.5, 2, 1, 4])
    noise = np.append(np.zeros(N) if plain else rng.uniform(0, 1, N), np.zeros(4))
    covariance = MODEL.covariance(sites, given, trend=["height"], noise=noise[:N])

    def value(x):
        import gstools

        field = gstools.Exponential(dim=2, var=2.5, len_scale=0.4)
        known = np.append(np.flatnonzero(x), np.arange(N, N + 4))
        at = table.iloc[known]
        errors = 0.1 + noise[known]
        kriging = gstools.krige.ExtDrift(
            field, (at.x, at.y), 0 * at.x, at.height, exact=False, cond_err=errors
        )
        variances = kriging((sites.x, sites.y), ext_drift=sites.height.to_numpy())[1]
        # That is the variance without the nugget. A reading tells part of its own site's nugget.
        told = x * 0.1 / (0.1 + noise[:N])
        return -np.average((1 - told) ** 2 * variances + (1 - told) * 0.1, weights=weights)

    return Form(covariance, value, {} if plain else {"weights": weights})


def _predicting(A, prior=0, targets=None):
    return lambda x: -prediction_variance(A, prior, A if targets is None else targets, x)


def _sensors(x):
    return design(SENSORS.reshape(-1, 3), 0, x.repeat(2))


def _sensors_variance(x):
    rows = SENSORS.reshape(-1, 3)
    return -2 * prediction_variance(rows, 0.5 * np.eye(3), rows, x.repeat(2))


FORMS = {
    "entropy": {
        "entropy": Form(C, lambda x: entropy(C, x)),
        "kernel": _kernel(GIVEN[:0]),
        "given": _kernel(GIVEN),
        "noisy": _low_rank(NOISE),
        "low-rank": _low_rank(0 * NOISE),
    },
    "information": {
        "unchosen": Form(C, lambda x: about_the_rest(C, x)),
        "targets": Form(WIDER, lambda x: about_targets(WIDER, x), {"targets": [9, 10, 11]}),
    },
    "d-optimal": {
        "design": Form(RUNS, lambda x: design(RUNS, 0, x)),
        "prior": Form(RUNS, lambda x: design(RUNS, 0.5 * np.eye(3), x), {"prior": 0.5}),
        "repeats": _repeats(FEW[:3, :2], 3),
        "limits": _repeats(FEW, LIMITS),
        "matrices": Form(None, _sensors, {"matrices": MATRICES}),
        "dual": Form(WIDE, lambda x: design(WIDE, CHAIN, x), {"prior": sparse.csr_array(CHAIN)}),
        "done": Form(RUNS, lambda x: design(RUNS, EARLIER.T @ EARLIER, x), {"done": EARLIER}),
        "formula": Form(
            FACTORS, lambda x: design(CODED, 0, x), {"formula": "a + I(t**2)"}, CODED, FACTORS,
            "--formula a+I(t**2)",
        ),
    },
    "variance": {
        "variance": Form(C, lambda x: -kriging_variance(C, x), file=pd.DataFrame(C)),
        "kriging": _with_targets(),
        "trend": _universal("trend"),
        "sensors": _universal("sensors"),
        "variance-low-rank": _as_variance(_low_rank(NOISE)),
    },
    "i-optimal": {
        "i-optimal": Form(RUNS, _predicting(RUNS), file=pd.DataFrame(RUNS)),
        "a-optimal": Form(
            FACTORS, _predicting(CODED, 0.5 * np.eye(3), np.eye(3)),
            {"formula": "a + I(t**2)", "prior": 0.5, "targets": "parameters"}, None, FACTORS,
            "--formula a+I(t**2) --prior 0.5 --targets parameters",
        ),
        "i-matrices": Form(None, _sensors_variance, {"matrices": MATRICES, "prior": 0.5}),
        "i-dual": Form(
            WIDE, _predicting(WIDE, CHAIN, np.eye(12)), {"prior": CHAIN, "targets": "parameters"}
        ),
        "i-limits": _repeats(FEW, LIMITS)._replace(
            value=_predicting(FEW.repeat(LIMITS, axis=0), 0, FEW), dense=None
        ),
    },
    "toy": {"toy": Form(C, lambda x: np.log1p(C**2 @ x).sum())},
}  # fmt: skip
KINDS = {name: kind for kind, forms in FORMS.items() for name in forms}
# Other ways to give a criterion its data. They take the slow tests in fewer shapes.
VARIANTS = "kernel", "given", "noisy", "low-rank", "repeats", "limits", "matrices", "formula"
VARIANTS += "variance", "kriging", "variance-low-rank", "i-optimal", "a-optimal", "i-limits"
VARIANTS += "dual", "done", "i-matrices", "i-dual", "trend", "sensors"
SHAPES = "plain", "rules", "free", "floor", "cap", "worst", "sum", "opening"

BLOCKS = {
    "entropy": EntropyBlock,
    "information": InformationBlock,
    "d-optimal": DOptimalBlock,
    "variance": VarianceBlock,
    "i-optimal": VarianceBlock,
    "toy": toy.CoverageBlock,
}


def form(name):
    return FORMS[KINDS[name]][name]


def direction(name):
    """What the block's own variable is multiplied by, to be maximised."""
    return -1 if KINDS[name] in ("variance", "i-optimal") else 1


def block(name, **arguments):
    entry, own = CRITERION_INPUTS[KINDS[name]], form(name)
    return BLOCKS[KINDS[name]](**{entry.data: own.data}, **own.options, **arguments)


@cache
def values(name):
    return np.array([form(name).value(x) for x in X])


@cache
def owners(name):
    """The label of each entry of an x."""
    repeats = form(name).options.get("repeats", 1)
    return np.arange(N // repeats if np.ndim(repeats) == 0 else len(repeats)).repeat(repeats)


@cache
def counts(name):
    """X as the block's own x, which counts the runs."""
    return X @ np.eye(owners(name)[-1] + 1)[owners(name)]


@cache
def _other_values(name):
    if counts(name).max() == 1:
        return _other_entropies()
    return np.array([design(OTHER[: len(x), :2], np.eye(2), x) for x in counts(name)])


@cache
def _other_entropies():
    return np.array([entropy(OTHER, x) for x in X])


def _other_block(name, x):
    """A second block on the same x, whose values are ``_other_values``."""
    if len(x) == N:
        return EntropyBlock(covariance=OTHER, x=x)
    return DOptimalBlock(candidates=OTHER[: len(x), :2], prior=1, x=x, **form(name).options)


def model(name, shape):
    """The model, and for each row of X its objective as it is maximised: -inf if infeasible."""
    m, own, free = pyo.ConcreteModel(), values(name), shape in ("free", "floor")
    m.a, m.rules = block(name, s=(1, 6) if free else S), pyo.ConstraintList()
    x, goal = np.array(list(m.a.x.values())), direction(name) * m.a.component(m.a._output)
    ok = ((SIZES >= 1) & (SIZES <= 6) if free else SIZES == S) & (own > -np.inf)
    worth, sense, other = own, pyo.maximize, _other_values(name)
    K, cost, region = counts(name), COST[: len(x)], REGION[: len(x)]
    middle = float(np.quantile(own[ok], 0.7, method="lower"))
    if shape == "rules" and len(x) < N:
        m.budget = pyo.Constraint(expr=cost @ x <= 17)
        x[0].fix(1), x[-1].setub(1)
        ok &= (K @ cost <= 17) & (K[:, 0] == 1) & (K[:, -1] <= 1)
    elif shape == "rules":
        m.budget, m.apart = (
            pyo.Constraint(expr=COST @ x <= 14),
            pyo.Constraint(expr=x[1] + x[4] <= 1),
        )
        x[0].fix(1), x[8].fix(0)
        ok &= (X @ COST <= 14) & (X[:, 1] + X[:, 4] <= 1) & (X[:, 0] > X[:, 8])
    elif shape == "free":
        goal, worth = goal - 0.15 * cost @ x, own - 0.15 * K @ cost
    elif shape == "floor":
        m.rules.add(goal >= middle - 1e-5)
        goal, worth, sense, ok = cost @ x, -K @ cost, pyo.minimize, ok & (own >= middle - 1e-5)
    elif shape == "cap":
        m.rules.add(goal <= middle + 1e-5)
        ok &= own <= middle + 1e-5
    elif shape == "worst":
        m.b, m.t = _other_block(name, m.a.x), pyo.Var()
        m.rules.add(m.t <= goal)
        shift = float(own[ok].max() - other[ok].max())
        m.rules.add(m.t <= m.b.component(m.b._output) + shift)
        goal, worth = m.t, np.minimum(own, other + shift)
    elif shape == "sum":
        m.b = _other_block(name, m.a.x)
        goal, worth = 3 * goal + 0.5 * m.b.component(m.b._output), 3 * own + 0.5 * other
    elif shape == "opening":
        m.open = pyo.Var(range(3), domain=pyo.Binary)
        for k in range(3):
            m.rules.add(x[k == region].sum() <= 1000 * m.open[k])
        goal -= sum(0.3 * (k + 1) * m.open[k] for k in range(3))
        worth = own - sum(0.3 * (k + 1) * K[:, k == region].any(axis=1) for k in range(3))
    m.goal = pyo.Objective(expr=goal, sense=sense)
    return m, np.where(ok, worth, -np.inf)


def command_line(name, folder):
    """The words that give the command this form, or None if it has no way to take it."""
    own, words = form(name), [folder / "data.csv", "--criterion", KINDS[name]]
    if own.file is not None:
        named = isinstance(own.file.columns[0], str)
        own.file.to_csv(words[0], header=named, index=False)
        return [*map(str, words), *own.flags.split()]
    if name in VARIANTS:
        return None
    pd.DataFrame(own.data).to_csv(words[0], header=False, index=False)
    for option, value in own.options.items():
        words += [f"--{option}", *np.ravel(value)]
    return [str(word) for word in words]
