"""The design search's compiled loops, on M(x) = R'R + the sum of x_i a_i a_i'.

For any triangular T and any t > 0, ldet M <= t trace(T M T') - m - m log t - 2 ldet T. That is
linear in x, with the slopes t d_i = t |T a_i|^2, and it holds however inaccurately T was computed.
So only ``whiten``, ``certify``, ``screen`` and ``meet_rows`` pay for rounding. The rest choose T.

A node is a span of a pool's columns. It has one for each candidate that may still be chosen, with
the candidate's number, the least and the most of its runs, and its x.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop
from pyomo_mesp.support.rounding import EPS

_V = "f8[::1]"
_M = "f8[:, ::1]"
# An x this near to a limit is at it.
_NEAR = 1e-11
# A step that changes the determinant by a larger factor leaves too few digits to go on with.
_ABRUPT = 1e4
# The most steps between two factorisations, and in one node.
_STEPS = 100
_MOST_STEPS = 600


@compiled_loop(f"f8({_V}, {_V}, {_V}, f8, {_M})")
def margin(p: Array, lo: Array, up: Array, s: float, work: Array) -> float:
    """The price of the last run taken, if the s runs go to the highest prices. By quickselect."""
    n = 0
    for k in range(len(lo)):
        work[0, n], work[1, n] = p[k], up[k] - lo[k]
        n = n + (up[k] > lo[k])
        s = s - lo[k]
    pivot = 0.0
    while n:
        pivot = work[0, n // 2]
        above = 0.0
        level = 0.0
        for k in range(n):
            above += work[1, k] * (work[0, k] > pivot)
            level += work[1, k] * (work[0, k] == pivot)
        if above <= s <= above + level:
            break
        sign = 1.0 if above > s else -1.0
        kept = 0
        s -= (above + level) * (sign < 0)
        for k in range(n):
            price = work[0, k]
            work[0, kept], work[1, kept] = price, work[1, k]
            kept += sign * (price - pivot) > 0
        n = kept
    return pivot


@compiled_loop(f"b1({_V}, {_V}, {_V}, f8)")
def fit(lo: Array, up: Array, x: Array, s: float) -> bool:
    """Move x within its limits and to the sum s, keeping it sparse. False if that cannot be."""
    least = 0.0
    most = 0.0
    lack = s
    room = 0.0
    for k in range(len(x)):
        if lo[k] > up[k]:
            return False
        x[k] = min(x[k], up[k]) if x[k] > lo[k] else lo[k]
        least = least + lo[k]
        most = most + up[k]
        lack = lack - x[k]
        room += min(up[k] - x[k], x[k] - lo[k])
    if not least <= s <= most:
        return False
    if least == s or most == s:
        for k in range(len(x)):
            lo[k] = up[k] = x[k] = lo[k] if least == s else up[k]
        return True
    if room > 0.0:
        share = min(max(lack / room, -1.0), 1.0)
        lack -= share * room
        for k in range(len(x)):
            x[k] += share * min(up[k] - x[k], x[k] - lo[k])
    if lack < -1e-9:
        for k in range(len(x)):
            x[k] += (x[k] - lo[k]) * lack / (s - lack - least)
    for k in range(len(x)):
        if lack <= 1e-9:
            break
        more = min(lack, up[k] - x[k])
        x[k], lack = x[k] + more, lack - more
    return True


@compiled_loop(f"void({_M}, {_M}, f8, {_V}, {_V}, {_M}, {_M})", fast=True)
def factorise(
    A: Array, known: Array, ridge: float, ids: Array, x: Array, M: Array, T: Array
) -> None:
    """Set T to about the inverse of M(x)'s Cholesky factor. ``known`` is R'R."""
    m = len(M)
    for a in range(m):
        for b in range(m):
            M[a, b], T[a, b] = known[a, b], a == b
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
    """Set Z's columns to T a_i, and d. Returns -2 ldet T and trace(T (R'R + ridge I) T').

    All but Z are rounded up. ``norms`` bound those of A's rows, and R is the ``root``.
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
    m: int, trace: float, d: Array, g: Array, lo: Array, up: Array, s: float, p: Array, work: Array
) -> tuple[float, float]:
    """A bound on ldet T M T' + g x within the limits, and the price λ of a run.

    It sets the prices p = t d + g. Each run by which x_i is from its better limit costs |p_i - λ|.
    """
    n = len(lo)
    gaining = False
    for k in range(n):
        p[k] = d[k] + g[k]
        gaining |= g[k] != 0.0
    price = margin(p, lo, up, s, work)
    total = trace
    left = s
    tied = 0.0
    count = 0.0
    for k in range(n):
        runs = up[k] if p[k] > price else lo[k]
        total = total + runs * d[k]
        left = left - runs
        if p[k] == price:
            tied = tied + d[k]
            count = count + 1.0
    # The best t, if it does not change which runs are taken. With gains it may.
    t = m / (total + left * tied / max(count, 1.0))
    t = min(max(t, 0.5), 2.0) if gaining else t
    for k in range(n):
        p[k] = t * d[k] + g[k]
    price = margin(p, lo, up, s, work) if gaining else t * price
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
    # At most s of the terms are not zero, save for ties and for rounding in the price.
    return bound + 4 * EPS * ((min(s, n) + 8) * size + s * steepest), price


@compiled_loop(f"i8({_V}, f8, f8, {_V}, {_V})")
def screen(p: Array, price: float, slack: float, lo: Array, up: Array) -> int:
    """Narrow the limits to what costs no more than the slack. Returns how many may still run."""
    left = 0
    slack = slack * (1.0 + 1e-12)
    for k in range(len(lo)):
        cost = abs(p[k] - price)
        if cost * (up[k] - lo[k]) > slack:
            if p[k] < price:
                up[k] = lo[k] + np.floor(slack / cost)
            else:
                lo[k] = up[k] - np.floor(slack / cost)
        left += up[k] > 0.0
    return left


@compiled_loop(f"b1(i8[::1], i8[::1], {_V}, {_V}, {_V}, {_V}, {_V}, f8, {_M})")
def meet_rows(
    first: Indices, row: Indices, amount: Array, sides: Array,
    ids: Array, lo: Array, up: Array, s: float, work: Array,
) -> bool:  # fmt: skip
    """Lower ``up`` to what the rows leave room for. False if they cannot be met.

    The runs that are left use at least a row's least entry each, and at least its negative entries.
    """
    room = work[0]
    least = work[1]
    negative = work[2]
    touched = work[3]
    free = 0
    for r in range(len(sides)):
        room[r], least[r], negative[r], touched[r] = sides[r], np.inf, 0.0, 0.0
    for k in range(len(ids)):
        i = int(ids[k])
        spare = up[k] - lo[k]
        s = s - lo[k]
        free = free + (spare > 0.0)
        for u in range(first[i], first[i + 1]):
            r = row[u]
            room[r] -= lo[k] * amount[u]
            if spare > 0.0:
                least[r], touched[r] = min(least[r], amount[u]), touched[r] + 1.0
                negative[r] += spare * min(amount[u], 0.0)
    for r in range(len(sides)):
        if touched[r] < max(free, 1):
            least[r] = min(least[r], 0.0)
        if room[r] < max(s * least[r], negative[r]):
            return False
    for k in range(len(ids)):
        i = int(ids[k])
        for u in range(first[i], first[i + 1]):
            r = row[u]
            a = amount[u]
            if a > least[r]:
                up[k] = min(up[k], lo[k] + np.floor((room[r] - s * least[r]) / (a - least[r])))
            if a > 0.0:
                up[k] = min(up[k], lo[k] + np.floor((room[r] - negative[r]) / a))
    return True


@compiled_loop(f"void({_M}, {_M}, i8, i8, {_V}, {_V})", fast=True)
def _products(Z: Array, W: Array, i: int, n: int, w: Array, c: Array) -> None:
    """w = W z_i, and c = Z'w."""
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
    for a in range(len(W)):
        u = t * w[a]
        for b in range(len(W)):
            W[a, b] -= u * w[b]
    for k in range(n):
        d[k] -= t * c[k] * c[k]


@compiled_loop("b1(f8, f8, f8)")
def _is_settled(value: float, bound: float, target: float) -> bool:
    """Whether x is good enough to branch on, since the bound will stay above the target."""
    return bound - value < max(min(0.5 * (value - target), 0.1), 1e-9)


@compiled_loop(f"i8({_M}, {_V}, {_V}, {_V}, {_V}, {_V}, f8, f8, f8, i8, {_M}, {_M})")
def ascend(
    Z: Array, d: Array, g: Array, lo: Array, up: Array, x: Array,
    s: float, value: float, target: float, most: int, W: Array, work: Array,
) -> int:  # fmt: skip
    """Raise x's ``value`` by pairwise steps. Returns their number, or -1 once x is settled.

    Moving the weight u from j to i multiplies det M by 1 + u (d_i - d_j) - u^2 (d_i d_j - d_ij^2).
    i has the highest price, and j gains most by Newton's model. W is the inverse of T M T'.
    """
    m = len(W)
    n = len(x)
    w = work[2]
    c = work[3]
    p = work[4]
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
            price = margin(p, lo, up, s, work)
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
        q = max(d[i] * d[j] - c[j] * c[j], 0.0)
        linear = g[i] - g[j]
        slope = top - p[j]
        B = 2.0 * q - linear * (d[i] - d[j])
        u = 2.0 * slope / max(B + np.sqrt(max(B * B + 4.0 * linear * q * slope, 0.0)), 1e-300)
        u = min(u, up[i] - x[i], x[j] - lo[j])
        x[i], x[j], grown = x[i] + u, x[j] - u, 1.0 + u * d[i]
        _update(W, u / grown, n, w, c, d)
        shrunk = 1.0 - u * d[j]
        if not (grown < _ABRUPT and shrunk * _ABRUPT > 1.0):
            return step + 1
        _products(Z, W, j, n, w, c)
        _update(W, -u / shrunk, n, w, c, d)
        value += np.log(grown * shrunk) + u * linear
    return most


@compiled_loop(f"i8({_M}, {_V}, {_V}, {_V}, {_V}, {_M})", fast=True)
def _branching(Z: Array, d: Array, lo: Array, up: Array, x: Array, work: Array) -> int:
    """The candidate whose children seem to fall furthest. It overwrites Z.

    The curvature in x_i is d_i^2, but less if other fractional candidates are nearly parallel to it
    and can stand in. Only if no x is fractional does it take a whole one.
    """
    places = work[0]
    cosines = work[1]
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
            places[n], n = k, n + 1
    best = 0.0
    for i in range(n):
        for j in range(n):
            cosines[j] = 0.0
        for a in range(len(Z)):
            t = Z[a, i]
            for j in range(n):
                cosines[j] += t * Z[a, j]
        k = int(places[i])
        alike = 0.0
        for j in range(n):
            alike += cosines[j] ** 4
        part = x[k] - np.floor(x[k])
        score = min(part, 5.0 * (1.0 - part)) * d[k] ** 2 / max(alike, 1.0) ** 3
        if score > best:
            chosen = k
            best = score
    return chosen


_DATA = f"{_M}, {_V}, {_M}, {_M}, f8, {_M}, {_V}, i8[::1], i8[::1], {_V}, {_V}, f8"
_WORK = f"{_M}, {_M}, {_V}, {_V}, {_M}, {_M}"


@compiled_loop(f"i8({_DATA}, {_WORK}, i8[::1], {_V}, i8[::1], {_M}, f8, i8)")
def descend(
    A: Array, norms: Array, root: Array, known: Array, ridge: float, gains: Array, offsets: Array,
    first: Indices, row: Indices, amount: Array, sides: Array, s: float,
    T: Array, W: Array, space: Array, d: Array, work: Array, rooms: Array,
    starts: Indices, bounds: Array, cursor: Indices, pool: Array, target: float, budget: int,
) -> int:  # fmt: skip
    """Go on depth first, the child with more runs first, until a design may beat the target.

    Open node q has the pool's columns from ``starts[q]`` to ``starts[q + 1]``. ``cursor`` has their
    number, the work done, and the steps spent on the last. A leaf lies just above the open nodes.
    The first ``gains`` and ``offsets`` have the rows priced in, and the second are for leaves.
    It pauses if the pool lacks room for one more node.
    """
    m = len(T)
    stop = cursor[1] + budget
    g = work[5]
    p = work[4]
    while cursor[0]:
        q = cursor[0] - 1
        start = starts[q]
        end = starts[q]
        if cursor[1] >= stop or 2 * starts[q + 1] - start > pool.shape[1]:
            return PAUSED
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
        # The node is closed unless it is put back.
        cursor[0], cursor[1], cursor[2] = q, cursor[1] + (n + m) * m * m // 2 + 500, 0
        if bounds[q] <= target:
            continue
        if len(sides):
            cursor[1] += 8 * (len(sides) + len(row) * n // len(A))
            if not meet_rows(first, row, amount, sides, ids, lo, up, s, rooms):
                continue
        if not fit(lo, up, x, s):
            continue
        whole = True
        for k in range(n):
            whole &= lo[k] == up[k]
        if whole and not meet_rows(first, row, amount, sides, ids, lo, up, s, rooms):
            continue

        Z = space[: m * n].reshape(m, n)
        factorise(A, known, ridge, ids, x, W, T)
        value, trace = whiten(A, norms, root, ridge, ids, T, Z, d)
        for k in range(n):
            g[k] = gains[int(whole), index(ids[k])]
        bound, price = certify(m, trace, d, g, lo, up, s, p, work)
        bound += value + offsets[int(whole)] + 4 * EPS * (abs(value) + abs(bound))
        if bound < bounds[q]:
            bounds[q] = bound
        if bound <= target:
            continue
        if whole:
            return LEAF

        cursor[0], value, outside = q + 1, value + offsets[0], 0.0
        left = screen(p, price, bound - target, lo, up)
        least = 0.0
        most = 0.0
        for k in range(n):
            value = value + g[k] * x[k]
            least = least + lo[k]
            most = most + up[k]
            outside = max(outside, x[k] - up[k], lo[k] - x[k])
        if outside > 1e-9 or 2 * left < n or not least < s < most:
            cursor[2] = steps
            continue
        if steps < _MOST_STEPS and not _is_settled(value, bound, target):
            allowed = min(max(budget // (m * n), 12), _STEPS)
            taken = ascend(Z, d, g, lo, up, x, s, value, target, allowed, W, work)
            cursor[1] += (taken if taken >= 0 else 16) * 2 * (n + m) * (m + 4)
            cursor[2] = steps + max(taken, 4) if taken >= 0 else _MOST_STEPS
            continue

        j = _branching(Z, d, lo, up, x, work)
        runs = min(max(np.ceil(x[j] - 1e-9), lo[j] + 1.0), up[j])
        for a in range(4):
            for k in range(n):
                pool[a, end + k] = pool[a, start + k]
        up[j] = runs - 1.0
        pool[1, end + j] = runs
        cursor[0], starts[q + 2], bounds[q + 1] = q + 2, end + n, bounds[q]
    return DONE
