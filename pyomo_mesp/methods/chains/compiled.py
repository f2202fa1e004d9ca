"""The compiled loops of the chain search, which bounds a determinant by a longest path.

A subset is a sequence of *picks* in increasing order, and so a path from node 0 of a layered graph
with an edge for each pick. A node stands for the last k picks, called its *window*. Edge e enters
node ``head[e]``. ``picks[e]`` has the window of the node that e leaves, and then e's own pick,
padded in front with -1. Edge 0 is a dummy edge into node 0.

The edges out of node h run from ``first[h]`` to ``first[h + 1]``, by increasing pick. The edges
into it are ``last[h]``, ``previous[last[h]]`` and so on, until -1. The first ``inner`` nodes are
those before the last layer.

The step from an edge e to a next edge, whose pick is v, has the weight
``factor[v] * var(v | picks[e])``. ``factor`` is the exponential of the linear gains, scaled so that
no weight is above 1. ``before[e]`` is an upper bound on the product of the weights along any path
up to e, and ``after[e]`` on the product from e on. These bounds hold for the paths whose whole
product is above the *threshold*. Other paths may be dropped.

The variances come from the correlation matrix ``C``. In ``propagate``, its entry (i, j) is infinite
unless j may be picked after i, and ``unit`` is the true value of its diagonal.

The *target* is the value that a subset must beat in order to matter.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

# Smaller products and variances are raised to these floors, so that nothing underflows.
_LEAST_PRODUCT = 1e-37
_LEAST_VARIANCE = 1e-16
# Products are stored in single precision. This factor makes up for that rounding, and for the
# rounding in computing one step.
_UP = 1.0 + 2.0**-23

_WEIGHTS = "f8[:, ::1], f8, f8[::1]"
_GRAPH = "i4[::1], i4[::1], i2[:, ::1], i4[::1], i4[::1], f4[::1], f4[::1]"
_OLD = "i4[::1], i2[:, ::1], i4[::1], f4[::1]"
_PATHS = "i4[::1], i2[::1], i4[::1], f8[::1]"
_ROWS = "i8[::1], i8[::1], f8[::1], f8[::1]"
_STACK = "f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8[::1], i8[::1]"


@compiled_loop(f"void(b1, {_WEIGHTS}, {_GRAPH}, {_OLD}, i8[::1], i8, f8, i8)")
def propagate(
    growing: bool,
    C: Array,
    unit: float,
    factor: Array,
    first: np.ndarray,
    last: np.ndarray,
    picks: np.ndarray,
    head: np.ndarray,
    previous: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    old_first: np.ndarray,
    old_picks: np.ndarray,
    old_head: np.ndarray,
    old_after: np.ndarray,
    cursor: Indices,
    inner: int,
    threshold: float,
    budget: int,
) -> None:
    """Continue a forward or a backward pass over the inner nodes, for about ``budget`` steps.

    Args:
        growing: If True, the pass goes forward and writes a new graph, whose nodes are the old
            graph's edges. It stops early if the next node's edges might not fit in the arrays. If
            False, the pass goes backward and lowers ``after``, which it sets to 0 for a dropped
            edge. The ``old_`` arrays must then be those of the same graph.
        cursor: The number of nodes done, of steps taken, and of edges written.
    """
    n = len(C)
    k = picks.shape[1] - 1
    L = np.empty((k, n))
    W = np.empty((k, k))
    pivots = np.empty(k)
    z = np.empty(k)
    d = np.empty(n)
    w = np.empty(n)
    reached = np.empty(n)
    scale = np.empty(n)
    ahead = np.empty(n)
    edges = np.empty(n, np.int32)
    nexts = np.empty(n, np.uint32)
    window = np.empty(k, np.int64)
    done = cursor[0]
    steps = cursor[1]
    count = cursor[2]
    stop = steps + budget
    pick_column = old_picks.shape[1] - 1
    while done < inner and steps < stop and not (growing and count + n > len(head)):
        h = done if growing else inner - 1 - done
        done = done + 1
        steps = steps + 8
        e = last[h]
        best_before = 0.0
        m = 0
        while e >= 0:
            best_before = max(best_before, before[e])
            e = previous[e]
        # Collect the m next edges that could lie on a path above the threshold.
        source = old_head[h] if growing else h
        if best_before > 0.0 and (not growing or best_before * old_after[h] > threshold):
            steps += 64 + (k + 2) * (old_first[source + 1] - old_first[source])
            for f in range(old_first[source], old_first[source + 1]):
                edges[m] = f
                nexts[m] = old_picks[index(f), pick_column]
                scale[m] = factor[nexts[m]]
                ahead[m] = old_after[index(f)]
                d[m] = unit
                m += best_before * scale[m] * ahead[m] > threshold
        # W is the Cholesky factor of the window, and L extends it to the next picks. d gets the
        # variances of the next picks given the window.
        low = 0
        for a in range(k if m else 0):
            j = window[a] = picks[last[h], a + 1]
            if j < 0:
                low = a + 1
                continue
            variance = unit
            for b in range(low, a):
                t = C[window[b], j]
                for c in range(low, b):
                    t -= W[a, c] * W[b, c]
                W[a, b] = t * pivots[b]
                variance -= W[a, b] * W[a, b]
            pivots[a] = 1.0 / np.sqrt(max(variance, _LEAST_VARIANCE))
            for v in range(m):
                w[v] = C[index(j), nexts[v]]
            for b in range(low, a):
                t = W[a, b]
                for v in range(m):
                    w[v] -= t * L[b, v]
            t = pivots[a]
            for v in range(m):
                L[a, v] = w[v] * t
                d[v] -= L[a, v] * L[a, v]
        # Drop the next edges that fall below the threshold when conditioned on the window alone.
        kept = 0
        for v in range(m):
            if best_before * max(d[v], _LEAST_VARIANCE) * scale[v] * ahead[v] > threshold:
                edges[kept] = edges[v]
                nexts[kept] = nexts[v]
                d[kept] = d[v]
                scale[kept] = scale[v]
                ahead[kept] = ahead[v]
                reached[kept] = 0.0
                for a in range(low, k):
                    L[a, kept] = L[a, v]
                kept += 1
        m = kept
        # Each edge e into the node knows one earlier pick p. Conditioning on p too gives the
        # weights w of the steps from e to the next edges.
        e = last[h]
        while e >= 0 and (m or not growing):
            p = picks[e, 0]
            value = np.float64(before[e])
            variance = unit
            bits = np.int64(0)
            if m:
                steps += 16 + m
                if p < 0:
                    for v in range(m):
                        w[v] = 0.0
                else:
                    for v in range(m):
                        w[v] = C[index(p), nexts[v]]
                    for a in range(k):
                        t = C[p, window[a]]
                        for b in range(a):
                            t -= W[a, b] * z[b]
                        z[a] = t = t * pivots[a]
                        variance -= t * t
                        for v in range(m):
                            w[v] -= t * L[a, v]
                t = 1.0 / max(variance, _LEAST_VARIANCE)
                for v in range(m):
                    residual = d[v] - w[v] * w[v] * t
                    w[v] = max(residual, _LEAST_VARIANCE) * scale[v] if residual > -np.inf else 0.0
            if growing:
                for v in range(m):
                    reached[v] = max(reached[v], value * w[v])
            else:
                # Take the maximum on the floats' bits as integers, which the compiler can
                # vectorise. Nonnegative floats have the same order as their bits.
                for v in range(m):
                    bits = max(bits, np.float64(w[v] * ahead[v]).view(np.int64))
                t = np.int64(bits).view(np.float64)
                after[e] = max(t * _UP, _LEAST_PRODUCT) if value * t > threshold else 0.0
            e = previous[e]
        if growing:
            for v in range(m):
                if reached[v] * ahead[v] > threshold:
                    for a in range(k):
                        picks[count, a] = window[a]
                    f = edges[v]
                    picks[count, k] = nexts[v]
                    head[count] = f
                    previous[count] = last[f]
                    last[f] = count
                    before[count] = max(reached[v] * _UP, _LEAST_PRODUCT)
                    after[count] = ahead[v]
                    count += 1
            first[h + 1] = count
    cursor[0] = done
    cursor[1] = steps
    cursor[2] = count


@compiled_loop(f"UniTuple(i8, 4)({_GRAPH}, i8[::1], i8)")
def compact(
    first: np.ndarray,
    last: np.ndarray,
    picks: np.ndarray,
    head: np.ndarray,
    previous: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    layers: Indices,
    inner: int,
) -> tuple[int, int, int, int]:
    """Remove the edges that are dropped or unreachable, and their nodes, in place.

    What remains is renumbered and moved to the front of the arrays. ``layers``, which has the first
    edge of each layer, is updated to match.

    Returns:
        The numbers of nodes, of inner nodes, of edges, and of pairs of consecutive edges.
    """
    # ``number[h]`` counts the kept edges into node h until the loop reaches h. It then becomes h's
    # new index.
    number = np.zeros(len(last), np.int32)
    number[0] = 1
    nodes = 0
    kept = 0
    edges = 1
    steps = 0
    layer = 1
    for h in range(len(last)):
        start = first[h]
        end = first[h + 1]
        entering = number[h]
        while layer < len(layers) and layers[layer] <= start:
            layers[layer] = edges
            layer = layer + 1
        if entering == 0:
            continue
        first[nodes] = edges
        number[h] = nodes
        nodes = nodes + 1
        kept = kept + (h < inner)
        for e in range(start, end):
            if after[e] > 0.0:
                for a in range(picks.shape[1]):
                    picks[edges, a] = picks[e, a]
                head[edges] = head[e]
                before[edges] = before[e]
                after[edges] = after[e]
                number[head[e]] += 1
                edges = edges + 1
                steps = steps + entering
    first[nodes] = edges
    for h in range(nodes):
        last[h] = -1
    for e in range(edges):
        h = head[e] = number[head[e]]
        previous[e] = last[h]
        last[h] = e
    return nodes, kept, edges, steps


@compiled_loop(
    f"i8(f8[:, ::1], f8[::1], f8[::1], {_PATHS}, {_ROWS}, {_STACK}, i1[::1], i8[::1], f8, i8)"
)
def descend(
    C: Array,
    gain: Array,
    rebate: Array,
    first: np.ndarray,
    pick: np.ndarray,
    head: np.ndarray,
    after: Array,
    first_use: Indices,
    row: Indices,
    amount: Array,
    slack: Array,
    L: Array,
    variances: Array,
    values: Array,
    nodes: Indices,
    edges: Indices,
    cursor: Indices,
    forced: np.ndarray,
    latest: Indices,
    target: float,
    budget: int,
) -> int:
    """Continue a depth-first search of the graph's paths for a subset that beats the target.

    Values here are logarithms, and so is ``after``. Each pick's variance is conditioned on all the
    picks before it, so the value of a partial path is exact.

    Args:
        gain: The linear gains, which include the linear constraints with Lagrange multipliers.
        rebate: What is added for each pick of a whole subset, to take the multipliers out again.
            The sum is not positive for a subset that meets the constraints.
        pick: For each edge, the variable that it picks.
        first_use: Picking j takes ``amount[u]`` from the ``slack`` of constraint ``row[u]``, for u
            from ``first_use[j]`` to ``first_use[j + 1]``.
        L: Row q is the column of C's Cholesky factor for pick q, over all the later variables.
        variances: Row q has each variable's variance given the first q picks.
        values: Entry q is the value of the first q picks.
        edges: Entry q is the latest edge that was tried out of ``nodes[q]``, the node at depth q.
        cursor: The depth q, whether the pick of ``edges[q]`` has been taken from ``slack``, and the
            steps that this call took.
        forced: 1 for a variable that must be picked, and 0 for one that must not.
        latest: Entry j is the first variable from j on that must be picked, or n if there is none.

    Returns:
        ``LEAF`` at a subset that beats the target, ``PAUSED`` after ``budget`` steps, or ``DONE``.
    """
    n = len(C)
    s = len(L)
    q = cursor[0]
    deducted = cursor[1]
    steps = 0
    status = DONE
    while q >= 0:
        e = edges[q]
        if deducted:
            for u in range(index(first_use[pick[e]]), index(first_use[pick[e] + 1])):
                slack[index(row[u])] += amount[u]
            deducted = 0
        if steps >= budget:
            status = PAUSED
            break
        end = first[nodes[q] + 1]
        last = latest[pick[edges[q - 1]] + 1 if q else 0]
        need = target - values[q]
        j = 0
        variance = 1.0
        log = 0.0
        e += 1
        while e < end:
            j = pick[index(e)]
            variance = max(variances[q, index(j)], _LEAST_VARIANCE)
            least_log = need - gain[index(j)] - after[index(e)]
            # For v <= 1, log v <= (v - 1) - (v - 1)^2 / 2. Testing with that first avoids computing
            # most of the logarithms.
            t = min(variance - 1.0, 0.0)
            if variance - 1.0 - 0.5 * t * t > least_log and forced[j] != 0:
                log = np.log(variance)
                if log > least_log:
                    break
            e += 1
        steps += 2 + (e - edges[q]) // 4
        if e >= end or j > last:
            q = q - 1
            deducted = 1
            continue
        edges[q] = e
        fits = True
        deducted = 1
        for u in range(index(first_use[j]), index(first_use[j + 1])):
            slack[index(row[u])] -= amount[u]
            fits &= slack[index(row[u])] >= 0.0
        values[q + 1] = values[q] + log + gain[j]
        if not fits or (q == s - 1 and latest[j + 1] < n):
            continue
        if q == s - 1:
            for a in range(s):
                values[s] += rebate[pick[edges[a]]]
            if values[s] <= target:
                continue
            status = LEAF
            break
        # Condition the later variables on j, by one step of Cholesky's factorisation.
        covariances = C[j, j + 1 :]
        new = L[q, j + 1 :]
        old = variances[q, j + 1 :]
        later = variances[q + 1, j + 1 :]
        for k in range(len(new)):
            new[k] = covariances[k]
        for a in range(q):
            t = L[a, j]
            earlier = L[a, j + 1 :]
            for k in range(len(new)):
                new[k] -= t * earlier[k]
        t = 1.0 / np.sqrt(variance)
        for k in range(len(new)):
            new[k] *= t
            later[k] = old[k] - new[k] * new[k]
        steps = steps + 1 + (q + 2) * len(new) // 32
        q = q + 1
        deducted = 0
        nodes[q] = head[e]
        edges[q] = first[head[e]] - 1
    cursor[0] = q
    cursor[1] = deducted
    cursor[2] = steps
    return status
