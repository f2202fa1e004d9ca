"""The compiled loops of the branch and bound for D-optimal designs.

A design gives each *candidate* i a number x_i of *runs*, between the limits lo_i and up_i, and s
runs in all. It maximises ldet M(x) + g'x, where ldet is the log-determinant and g holds linear
gains. The m by m information matrix is M(x) = R'R + ridge I + the sum of x_i a_i a_i'. The a_i are
the rows of A, and R is called ``root``. The *target* is the value that a design must beat.

For any triangular T and any t > 0, ldet M <= t trace(T M T') - m - m log t - 2 ldet T. The right
side is linear in x, with the slopes t d_i, where d_i = |T a_i|^2. Candidate i's *price* is p_i = t
d_i + g_i. The bound holds however inaccurately T was computed. So only ``whiten``, ``certify``,
``screen`` and ``meet_rows`` must allow for rounding, and the rest only choose a good T.

A node is a range of columns in the array ``pool``, with one for each candidate that may still run.
A column's four entries are the candidate's index (``ids``), lo, up and x.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.support.rounding import EPS

_V = "f8[::1]"
_M = "f8[:, ::1]"
# An x that is within this distance of a limit counts as being at the limit.
_NEAR = 1e-11
# If an update changes the determinant by a larger factor than this, too many digits are lost to go
# on without a new factorisation.
_ABRUPT = 1e4
# The most steps of ``ascend`` between two factorisations, and the most at one node.
_STEPS = 100
_MOST_STEPS = 600


@compiled_loop(f"f8({_V}, {_V}, {_V}, f8, {_M})")
def marginal_price(p: Array, lo: Array, up: Array, s: float, scratch: Array) -> float:
    """The price of the last run taken, if the s runs go to the highest prices within the limits.

    It is found by a weighted quickselect.
    """
    n = 0
    for k in range(len(lo)):
        scratch[0, n] = p[k]
        scratch[1, n] = up[k] - lo[k]
        n = n + (up[k] > lo[k])
        s = s - lo[k]
    pivot = 0.0
    while n:
        pivot = scratch[0, n // 2]
        above = 0.0
        tied = 0.0
        for k in range(n):
            above += scratch[1, k] * (scratch[0, k] > pivot)
            tied += scratch[1, k] * (scratch[0, k] == pivot)
        if above <= s <= above + tied:
            break
        sign = 1.0 if above > s else -1.0
        kept = 0
        s -= (above + tied) * (sign < 0)
        for k in range(n):
            price = scratch[0, k]
            scratch[0, kept] = price
            scratch[1, kept] = scratch[1, k]
            kept += sign * (price - pivot) > 0
        n = kept
    return pivot


@compiled_loop(f"b1({_V}, {_V}, {_V}, f8)")
def fit(lo: Array, up: Array, x: Array, s: float) -> bool:
    """Move x in place so that it is within its limits and sums to s, keeping it sparse.

    Returns False if the limits allow no such x. If they allow only one, lo and up are set to it.
    """
    least = 0.0
    most = 0.0
    shortfall = s
    movable = 0.0
    for k in range(len(x)):
        if lo[k] > up[k]:
            return False
        x[k] = min(x[k], up[k]) if x[k] > lo[k] else lo[k]
        least = least + lo[k]
        most = most + up[k]
        shortfall = shortfall - x[k]
        movable += min(up[k] - x[k], x[k] - lo[k])
    if not least <= s <= most:
        return False
    if least == s or most == s:
        for k in range(len(x)):
            lo[k] = up[k] = x[k] = lo[k] if least == s else up[k]
        return True
    if movable > 0.0:
        share = min(max(shortfall / movable, -1.0), 1.0)
        shortfall -= share * movable
        for k in range(len(x)):
            x[k] += share * min(up[k] - x[k], x[k] - lo[k])
    if shortfall < -1e-9:
        for k in range(len(x)):
            x[k] += (x[k] - lo[k]) * shortfall / (s - shortfall - least)
    for k in range(len(x)):
        if shortfall <= 1e-9:
            break
        more = min(shortfall, up[k] - x[k])
        x[k] = x[k] + more
        shortfall = shortfall - more
    return True


@compiled_loop(f"void({_M}, {_M}, f8, {_V}, {_V}, {_M}, {_M})", fast=True)
def factorise(
    A: Array, prior: Array, ridge: float, ids: Array, x: Array, M: Array, T: Array
) -> None:
    """Set T to an approximate inverse of the Cholesky factor of M(x).

    ``prior`` is R'R + ridge I. The argument M is scratch space.
    """
    m = len(M)
    for a in range(m):
        for b in range(m):
            M[a, b] = prior[a, b]
            T[a, b] = a == b
    for k in range(len(x)):
        if x[k] > 0.0:
            i = index(ids[k])
            for a in range(m):
                t = x[k] * A[i, a]
                for b in range(m):
                    M[a, b] += t * A[i, b]
    for a in range(m):
        ridge = max(ridge, m * EPS * M[a, a])
    for a in range(m):
        pivot = max(M[a, a], ridge)
        for b in range(a + 1, m):
            t = M[a, b] / pivot
            for c in range(m):
                M[b, c] -= t * M[a, c]
                T[b, c] -= t * T[a, c]
        t = 1.0 / np.sqrt(pivot)
        for c in range(m):
            T[a, c] *= t


@compiled_loop(f"UniTuple(f8, 2)({_M}, {_V}, {_M}, f8, {_V}, {_M}, {_M}, {_V})")
def whiten(
    A: Array, norms: Array, root: Array, ridge: float, ids: Array, T: Array, Z: Array, d: Array
) -> tuple[float, float]:
    """Set Z's columns to T a_i, and d's first entries to d_i, for the candidates ``ids``.

    ``norms`` has upper bounds on the lengths of A's rows. d needs two entries for each candidate,
    since its second half is scratch space.

    Returns:
        -2 ldet T, and trace(T (R'R + ridge I) T'). These and d are rounded up.
    """
    m = len(T)
    n = len(ids)
    ldet = 0.0
    size = 0.0
    squares = 0.0
    for a in range(m):
        log = np.log(T[a, a])
        ldet = ldet - 2.0 * log
        size = size + 2.0 * abs(log)
        for b in range(a + 1):
            squares += T[a, b] * T[a, b]
    for k in range(n):
        i = index(ids[k])
        d[k] = 0.0
        for a in range(m):
            Z[a, k] = A[i, a]
    for a in range(m - 1, -1, -1):
        t = T[a, a]
        for k in range(n):
            d[n + k] = t * Z[a, k]
        sums = d[n:]
        for b in range(a):
            t = T[a, b]
            for k in range(n):
                sums[k] += t * Z[b, k]
        for k in range(n):
            Z[a, k] = sums[k]
            d[k] += sums[k] * sums[k]
    unit = (m + 4) * EPS
    error = unit * np.sqrt(squares)
    trace = ridge * squares
    for k in range(n):
        d[k] = (np.sqrt(d[k]) * (1.0 + unit) + error * norms[index(ids[k])]) ** 2
    for r in range(len(root)):
        length = 0.0
        norm = 0.0
        for a in range(m):
            t = 0.0
            for b in range(a + 1):
                t += T[a, b] * root[r, b]
            length = length + t * t
            norm = norm + root[r, a] * root[r, a]
        trace += (np.sqrt(length) * (1.0 + unit) + error * np.sqrt(norm)) ** 2
    return ldet + unit * size, trace * (1.0 + (m * m + len(root)) * EPS)


@compiled_loop(f"UniTuple(f8, 2)(i8, f8, {_V}, {_V}, {_V}, {_V}, f8, {_V}, {_M})")
def certify(
    m: int,
    trace: float,
    d: Array,
    g: Array,
    lo: Array,
    up: Array,
    s: float,
    p: Array,
    scratch: Array,
) -> tuple[float, float]:
    """Bound ldet(T M T') + g'x over all x within the limits, and set the prices p.

    ``trace`` and d come from ``whiten``. The bound gives the runs to the highest prices. Each run
    by which a design departs from that, at candidate i, lowers its bound by |p_i - price|.

    Returns:
        The bound, and ``price``, which is the price of the last run taken.
    """
    n = len(lo)
    has_gains = False
    for k in range(n):
        p[k] = d[k] + g[k]
        has_gains |= g[k] != 0.0
    price = marginal_price(p, lo, up, s, scratch)
    total = trace
    runs_left = s
    tied = 0.0
    count = 0.0
    for k in range(n):
        runs = up[k] if p[k] > price else lo[k]
        total = total + runs * d[k]
        runs_left = runs_left - runs
        if p[k] == price:
            tied = tied + d[k]
            count = count + 1.0
    # This t minimises the bound if it does not change which runs are taken. With nonzero gains it
    # may change them, so t is then kept near 1.
    t = m / (total + runs_left * tied / max(count, 1.0))
    t = min(max(t, 0.5), 2.0) if has_gains else t
    for k in range(n):
        p[k] = t * d[k] + g[k]
    price = marginal_price(p, lo, up, s, scratch) if has_gains else t * price
    scale = m * np.log(t)
    bound = t * trace - m - scale + price * s
    size = t * trace + m + abs(scale) + abs(price) * s
    for k in range(n):
        runs = up[k] if p[k] > price else lo[k]
        bound += runs * (p[k] - price)
        size += runs * (abs(p[k]) + abs(price))
    steepest = 0.0
    for k in range(n):
        steepest = max(steepest, abs(g[k]))
    # Allow for rounding. At most s terms of the sum are nonzero, apart from ties and from rounding
    # in the price.
    return bound + 4 * EPS * ((min(s, n) + 8) * size + s * steepest), price


@compiled_loop(f"i8({_V}, f8, f8, {_V}, {_V})")
def screen(p: Array, price: float, gap: float, lo: Array, up: Array) -> int:
    """Narrow the limits, to exclude numbers of runs that lower the bound by more than ``gap``.

    p and ``price`` come from ``certify``. Returns the number of candidates that may still run.
    """
    remaining = 0
    gap = gap * (1.0 + 1e-12)
    for k in range(len(lo)):
        cost = abs(p[k] - price)
        if cost * (up[k] - lo[k]) > gap:
            if p[k] < price:
                up[k] = lo[k] + np.floor(gap / cost)
            else:
                lo[k] = up[k] - np.floor(gap / cost)
        remaining += up[k] > 0.0
    return remaining


@compiled_loop(f"b1(i8[::1], i8[::1], {_V}, {_V}, {_V}, {_V}, {_V}, f8, {_M})")
def meet_rows(
    first: Indices,
    row: Indices,
    amount: Array,
    sides: Array,
    ids: Array,
    lo: Array,
    up: Array,
    s: float,
    scratch: Array,
) -> bool:
    """Lower ``up`` to what the linear constraints allow. Returns False if they cannot be met.

    Each run of candidate i adds ``amount[u]`` to constraint ``row[u]``, for u from ``first[i]`` to
    ``first[i + 1]``. A constraint's total may not exceed its entry of ``sides``.

    Two lower bounds are used on what the undecided runs add to a constraint: their number times its
    least coefficient, and the total of its negative coefficients over all the runs that are
    possible.
    """
    slack = scratch[0]
    least = scratch[1]
    negative = scratch[2]
    touched = scratch[3]
    free = 0
    for r in range(len(sides)):
        slack[r] = sides[r]
        least[r] = np.inf
        negative[r] = 0.0
        touched[r] = 0.0
    for k in range(len(ids)):
        i = int(ids[k])
        spare = up[k] - lo[k]
        s = s - lo[k]
        free = free + (spare > 0.0)
        for u in range(first[i], first[i + 1]):
            r = row[u]
            slack[r] -= lo[k] * amount[u]
            if spare > 0.0:
                least[r] = min(least[r], amount[u])
                touched[r] = touched[r] + 1.0
                negative[r] += spare * min(amount[u], 0.0)
    for r in range(len(sides)):
        if touched[r] < max(free, 1):
            least[r] = min(least[r], 0.0)
        if slack[r] < max(s * least[r], negative[r]):
            return False
    for k in range(len(ids)):
        i = int(ids[k])
        for u in range(first[i], first[i + 1]):
            r = row[u]
            a = amount[u]
            if a > least[r]:
                up[k] = min(up[k], lo[k] + np.floor((slack[r] - s * least[r]) / (a - least[r])))
            if a > 0.0:
                up[k] = min(up[k], lo[k] + np.floor((slack[r] - negative[r]) / a))
    return True


@compiled_loop(f"void({_M}, {_M}, i8, i8, {_V}, {_V})", fast=True)
def _products(Z: Array, W: Array, i: int, n: int, w: Array, c: Array) -> None:
    """Set w = W z_i, where z_i is column i of Z, and set the first n entries of c to Z'w."""
    m = len(W)
    for a in range(m):
        t = 0.0
        for b in range(m):
            t += W[a, b] * Z[b, i]
        w[a] = t
    for k in range(n):
        c[k] = 0.0
    for a in range(0, m - 3, 4):
        w0 = w[a]
        w1 = w[a + 1]
        w2 = w[a + 2]
        w3 = w[a + 3]
        for k in range(n):
            c[k] += w0 * Z[a, k] + w1 * Z[a + 1, k] + w2 * Z[a + 2, k] + w3 * Z[a + 3, k]
    for a in range(m - m % 4, m):
        t = w[a]
        for k in range(n):
            c[k] += t * Z[a, k]


@compiled_loop(f"void({_M}, f8, i8, {_V}, {_V}, {_V})", fast=True)
def _update(W: Array, t: float, n: int, w: Array, c: Array, d: Array) -> None:
    """Apply the rank-one update W -= t w w', and the matching update d_k -= t c_k^2."""
    for a in range(len(W)):
        u = t * w[a]
        for b in range(len(W)):
            W[a, b] -= u * w[b]
    for k in range(n):
        d[k] -= t * c[k] * c[k]


@compiled_loop("b1(f8, f8, f8)")
def _is_settled(value: float, bound: float, target: float) -> bool:
    """Whether to stop improving x and branch, because x's value is close enough to the bound.

    Either the value is well above the target, so the node cannot be pruned, or x has converged.
    """
    return bound - value < max(min(0.5 * (value - target), 0.1), 1e-9)


@compiled_loop(f"i8({_M}, {_V}, {_V}, {_V}, {_V}, {_V}, f8, f8, f8, i8, {_M}, {_M})")
def ascend(
    Z: Array,
    d: Array,
    g: Array,
    lo: Array,
    up: Array,
    x: Array,
    s: float,
    value: float,
    target: float,
    most: int,
    W: Array,
    scratch: Array,
) -> int:
    """Raise the objective ``value`` of x, by at most ``most`` steps between pairs of candidates.

    Z and d come from ``whiten``. W is kept as the inverse of T M T', and d_i as z_i' W z_i. With
    d_ij = z_i' W z_j, moving the weight u from j to i multiplies det M by 1 + u (d_i - d_j) - u^2
    (d_i d_j - d_ij^2). Each step takes the i with the highest price, and the j that gains most
    according to a quadratic model.

    Returns:
        The number of steps taken, or -1 if more steps would not help and it is time to branch.
    """
    m = len(W)
    n = len(x)
    w = scratch[2]
    c = scratch[3]
    p = scratch[4]
    for a in range(m):
        for b in range(m):
            W[a, b] = a == b
    for step in range(most):
        i = -1
        top = -np.inf
        for k in range(n):
            p[k] = d[k] + g[k]
            if p[k] > top and x[k] < up[k] - _NEAR:
                i = k
                top = p[k]
        if step % 4 == 0 and step:
            price = marginal_price(p, lo, up, s, scratch)
            rise = 0.0
            for k in range(n):
                rise += ((up[k] if p[k] > price else lo[k]) - x[k]) * (p[k] - price)
            if value + rise < target:
                return step
            if _is_settled(value, value + rise, target):
                return -1
        if i < 0:
            return -1
        _products(Z, W, i, n, w, c)
        j = -1
        best = 0.0
        for k in range(n):
            if x[k] > lo[k] + _NEAR and p[k] < top:
                curve = max(d[i] * d[i] + d[k] * d[k] - 2.0 * c[k] * c[k], 1e-300)
                u = min((top - p[k]) / curve, x[k] - lo[k])
                gain = u * (top - p[k] - 0.5 * u * curve)
                if gain > best:
                    j = k
                    best = gain
        if j < 0:
            return -1
        # The best u is the root of a quadratic equation. It is then cut back to the limits.
        q = max(d[i] * d[j] - c[j] * c[j], 0.0)
        linear = g[i] - g[j]
        slope = top - p[j]
        B = 2.0 * q - linear * (d[i] - d[j])
        u = 2.0 * slope / max(B + np.sqrt(max(B * B + 4.0 * linear * q * slope, 0.0)), 1e-300)
        u = min(u, up[i] - x[i], x[j] - lo[j])
        x[i] = x[i] + u
        x[j] = x[j] - u
        grown = 1.0 + u * d[i]
        _update(W, u / grown, n, w, c, d)
        shrunk = 1.0 - u * d[j]
        if not (grown < _ABRUPT and shrunk * _ABRUPT > 1.0):
            return step + 1
        _products(Z, W, j, n, w, c)
        _update(W, -u / shrunk, n, w, c, d)
        value += np.log(grown * shrunk) + u * linear
    return most


@compiled_loop(f"i8({_M}, {_V}, {_V}, {_V}, {_V}, {_M})", fast=True)
def _branching(Z: Array, d: Array, lo: Array, up: Array, x: Array, scratch: Array) -> int:
    """The candidate to branch on, whose children's bounds are expected to fall furthest.

    The objective's curvature in x_i is d_i^2. The score discounts that if other fractional
    candidates are nearly parallel to i, since they can replace it. A candidate with a whole x is
    returned only if no x is fractional. Z is overwritten.
    """
    places = scratch[0]
    cosines = scratch[1]
    n = 0
    chosen = -1
    best = -1.0
    for k in range(len(x)):
        if lo[k] < up[k] and (chosen < 0 or (x[k] - lo[k]) * d[k] > best):
            chosen = k
            best = (x[k] - lo[k]) * d[k]
        if lo[k] < up[k] and 1e-6 < x[k] - np.floor(x[k]) < 1.0 - 1e-6:
            t = 1.0 / np.sqrt(d[k] + 1e-300)
            for a in range(len(Z)):
                Z[a, n] = t * Z[a, k]
            places[n] = k
            n = n + 1
    best = 0.0
    for i in range(n):
        for j in range(n):
            cosines[j] = 0.0
        for a in range(len(Z)):
            t = Z[a, i]
            for j in range(n):
                cosines[j] += t * Z[a, j]
        k = int(places[i])
        similarity = 0.0
        for j in range(n):
            similarity += cosines[j] ** 4
        fraction = x[k] - np.floor(x[k])
        score = min(fraction, 5.0 * (1.0 - fraction)) * d[k] ** 2 / max(similarity, 1.0) ** 3
        if score > best:
            chosen = k
            best = score
    return chosen


_DATA = f"{_M}, {_V}, {_M}, {_M}, f8, {_M}, {_V}, i8[::1], i8[::1], {_V}, {_V}, f8"
_WORK = f"{_M}, {_M}, {_V}, {_V}, {_M}, {_M}"


@compiled_loop(f"i8({_DATA}, {_WORK}, i8[::1], {_V}, i8[::1], {_M}, f8, i8)")
def descend(
    A: Array,
    norms: Array,
    root: Array,
    prior: Array,
    ridge: float,
    gains: Array,
    offsets: Array,
    first: Indices,
    row: Indices,
    amount: Array,
    sides: Array,
    s: float,
    T: Array,
    W: Array,
    space: Array,
    d: Array,
    scratch: Array,
    row_scratch: Array,
    starts: Indices,
    bounds: Array,
    cursor: Indices,
    pool: Array,
    target: float,
    budget: int,
) -> int:
    """Continue the depth-first search, taking the child with more runs first.

    Args:
        gains: Row 0 has the gains with the linear constraints moved in by Lagrange multipliers. Row
            1 has the true gains, for whole designs. ``offsets`` has the two matching constants.
        starts: The open nodes form a stack. Node q has the columns of ``pool`` from ``starts[q]``
            to ``starts[q + 1]``, and the bound ``bounds[q]``.
        cursor: The number of open nodes, the multiplications done, and the steps of ``ascend`` that
            were spent on the top node.

    Returns:
        ``LEAF`` at a design that may beat the target, which is then the node just above the stack.
            ``PAUSED`` after ``budget`` multiplications, or if ``pool`` has no space for another
            node. ``DONE`` once the stack is empty.
    """
    m = len(T)
    stop = cursor[1] + budget
    g = scratch[5]
    p = scratch[4]
    while cursor[0]:
        q = cursor[0] - 1
        start = starts[q]
        end = starts[q]
        if cursor[1] >= stop or 2 * starts[q + 1] - start > pool.shape[1]:
            return PAUSED
        # Drop the columns of the candidates that can no longer run.
        for k in range(start, starts[q + 1]):
            for a in range(4):
                pool[a, end] = pool[a, k]
            end += pool[2, k] > 0.0 or pool[1, k] > 0.0
        ids = pool[0, start:end]
        lo = pool[1, start:end]
        up = pool[2, start:end]
        x = pool[3, start:end]
        n = end - start
        steps = cursor[2]
        starts[q + 1] = end
        # Pop the node. It is pushed back below unless it is pruned or is a leaf.
        cursor[0] = q
        cursor[1] = cursor[1] + (n + m) * m * m // 2 + 500
        cursor[2] = 0
        if bounds[q] <= target:
            continue
        if len(sides):
            cursor[1] += 8 * (len(sides) + len(row) * n // len(A))
            if not meet_rows(first, row, amount, sides, ids, lo, up, s, row_scratch):
                continue
        if not fit(lo, up, x, s):
            continue
        is_leaf = True
        for k in range(n):
            is_leaf &= lo[k] == up[k]
        if is_leaf and not meet_rows(first, row, amount, sides, ids, lo, up, s, row_scratch):
            continue

        Z = space[: m * n].reshape(m, n)
        factorise(A, prior, ridge, ids, x, W, T)
        value, trace = whiten(A, norms, root, ridge, ids, T, Z, d)
        for k in range(n):
            g[k] = gains[int(is_leaf), index(ids[k])]
        bound, price = certify(m, trace, d, g, lo, up, s, p, scratch)
        bound += value + offsets[int(is_leaf)] + 4 * EPS * (abs(value) + abs(bound))
        if bound < bounds[q]:
            bounds[q] = bound
        if bound <= target:
            continue
        if is_leaf:
            return LEAF

        # Push the node back, and narrow its limits by the prices.
        cursor[0] = q + 1
        value = value + offsets[0]
        outside = 0.0
        remaining = screen(p, price, bound - target, lo, up)
        least = 0.0
        most = 0.0
        for k in range(n):
            value = value + g[k] * x[k]
            least = least + lo[k]
            most = most + up[k]
            outside = max(outside, x[k] - up[k], lo[k] - x[k])
        # Bound the node again if the new limits exclude x, remove over half of the candidates, or
        # leave no choice of runs.
        if outside > 1e-9 or 2 * remaining < n or not least < s < most:
            cursor[2] = steps
            continue
        if steps < _MOST_STEPS and not _is_settled(value, bound, target):
            allowed = min(max(budget // (m * n), 12), _STEPS)
            taken = ascend(Z, d, g, lo, up, x, s, value, target, allowed, W, scratch)
            cursor[1] += (taken if taken >= 0 else 16) * 2 * (n + m) * (m + 4)
            cursor[2] = steps + max(taken, 4) if taken >= 0 else _MOST_STEPS
            continue

        j = _branching(Z, d, lo, up, x, scratch)
        runs = min(max(np.ceil(x[j] - 1e-9), lo[j] + 1.0), up[j])
        for a in range(4):
            for k in range(n):
                pool[a, end + k] = pool[a, start + k]
        up[j] = runs - 1.0
        pool[1, end + j] = runs
        cursor[0] = q + 2
        starts[q + 2] = end + n
        bounds[q + 1] = bounds[q]
    return DONE
