"""The chain search's compiled loops, on a matrix of correlations.

A subset is a path from node 0 of a layered graph, with an edge for each pick in ascending order.
A node stands for the last k picks, its window. Edge e ends at node ``head[e]``, and ``picks[e]``
has its tail's window and then its own pick, padded in front with -1. Edge 0 leads into node 0.

The edges out of node h run from ``first[h]`` to ``first[h + 1]``, by ascending pick. Those into it
are ``last[h]``, ``previous[last[h]]`` and so on, until -1.

The step from an edge e to a next edge, whose pick is v, weighs exp(gain[v]) var(v | picks[e]).
``before[e]`` is at least the product of the weights along any path up to e, and ``after[e]`` at
least that from e on. This holds for the paths that beat the threshold; others may be dropped.

In ``C``, entry (i, j) is infinite unless j may follow i. Its true diagonal is ``unit``, and
``factor`` is exp(gain), scaled so that no weight is above 1.
"""

import numpy as np
from numba import uint64 as index

from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, PAUSED
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.jit.loader import compiled_loop

# Products and variances are raised to these, so that nothing underflows.
_LEAST_PRODUCT = 1e-37
_LEAST_VARIANCE = 1e-16
# Products are stored in single precision. This outweighs that rounding, and a step's own.
_UP = 1.0 + 2.0**-23

_WEIGHTS = "f8[:, ::1], f8, f8[::1]"
_GRAPH = "i4[::1], i4[::1], i2[:, ::1], i4[::1], i4[::1], f4[::1], f4[::1]"
_OLD = "i4[::1], i2[:, ::1], i4[::1], f4[::1]"
_PATHS = "i4[::1], i2[::1], i4[::1], f8[::1]"
_ROWS = "i8[::1], i8[::1], f8[::1], f8[::1]"
_STACK = "f8[:, ::1], f8[:, ::1], f8[::1], i8[::1], i8[::1], i8[::1]"


@compiled_loop(f"void(b1, {_WEIGHTS}, {_GRAPH}, {_OLD}, i8[::1], i8, f8, i8)")
def propagate(
    growing: bool, C: Array, unit: float, factor: Array,
    first: np.ndarray, last: np.ndarray, picks: np.ndarray, head: np.ndarray,
    previous: np.ndarray, before: np.ndarray, after: np.ndarray,
    old_first: np.ndarray, old_picks: np.ndarray, old_head: np.ndarray, old_after: np.ndarray,
    cursor: Indices, inner: int, threshold: float, budget: int,
) -> None:  # fmt: skip
    """Go on with a pass over the first ``inner`` nodes, which are those short of the last layer.

    If ``growing``, it goes forward and writes the graph whose nodes are the old graph's edges,
    pausing if that might not fit. If not, it goes backward and lowers ``after``, and the old graph
    must be the same one. ``cursor`` has the nodes done, the work done, and the edges written.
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
    work = cursor[1]
    count = cursor[2]
    stop = work + budget
    own = old_picks.shape[1] - 1
    while done < inner and work < stop and not (growing and count + n > len(head)):
        h = done if growing else inner - 1 - done
        done = done + 1
        work = work + 8
        e = last[h]
        most = 0.0
        m = 0
        while e >= 0:
            most = max(most, before[e])
            e = previous[e]
        source = old_head[h] if growing else h
        if most > 0.0 and (not growing or most * old_after[h] > threshold):
            work += 64 + (k + 2) * (old_first[source + 1] - old_first[source])
            for f in range(old_first[source], old_first[source + 1]):
                edges[m], nexts[m] = f, old_picks[index(f), own]
                scale[m], ahead[m], d[m] = factor[nexts[m]], old_after[index(f)], unit
                m += most * scale[m] * ahead[m] > threshold
        # W is the window's Cholesky factor, and L continues it to the next picks.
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
        # The window alone rules out many of them.
        kept = 0
        for v in range(m):
            if most * max(d[v], _LEAST_VARIANCE) * scale[v] * ahead[v] > threshold:
                edges[kept], nexts[kept], d[kept] = edges[v], nexts[v], d[v]
                scale[kept], ahead[kept], reached[kept] = scale[v], ahead[v], 0.0
                for a in range(low, k):
                    L[a, kept] = L[a, v]
                kept += 1
        m = kept
        e = last[h]
        while e >= 0 and (m or not growing):
            p = picks[e, 0]
            value = np.float64(before[e])
            variance = unit
            bits = np.int64(0)
            if m:
                work += 16 + m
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
                    left = d[v] - w[v] * w[v] * t
                    w[v] = max(left, _LEAST_VARIANCE) * scale[v] if left > -np.inf else 0.0
            if growing:
                for v in range(m):
                    reached[v] = max(reached[v], value * w[v])
            else:
                # Nonnegative floats are ordered like their bits, whose maximum is vectorised.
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
                    head[count], previous[count], last[f] = f, last[f], count
                    before[count], after[count] = max(reached[v] * _UP, _LEAST_PRODUCT), ahead[v]
                    count += 1
            first[h + 1] = count
    cursor[0] = done
    cursor[1] = work
    cursor[2] = count


@compiled_loop(f"UniTuple(i8, 4)({_GRAPH}, i8[::1], i8)")
def compact(
    first: np.ndarray, last: np.ndarray, picks: np.ndarray, head: np.ndarray,
    previous: np.ndarray, before: np.ndarray, after: np.ndarray, layers: Indices, inner: int,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Move to the front the edges that are not dropped and can be reached, and their nodes.

    Returns the numbers of nodes, inner nodes, edges, and steps from one edge to a next.
    """
    # Until a node is passed, ``number`` counts the edges into it.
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
            layers[layer], layer = edges, layer + 1
        if entering == 0:
            continue
        first[nodes], number[h], nodes, kept = edges, nodes, nodes + 1, kept + (h < inner)
        for e in range(start, end):
            if after[e] > 0.0:
                for a in range(picks.shape[1]):
                    picks[edges, a] = picks[e, a]
                head[edges], before[edges], after[edges] = head[e], before[e], after[e]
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
    C: Array, gain: Array, rebate: Array,
    first: np.ndarray, pick: np.ndarray, head: np.ndarray, after: Array,
    first_use: Indices, row: Indices, amount: Array, room: Array,
    L: Array, left: Array, values: Array, nodes: Indices, edges: Indices, cursor: Indices,
    forced: np.ndarray, latest: Indices, target: float, budget: int,
) -> int:  # fmt: skip
    """Go on along the graph's paths, depth first, until one beats the target.

    Here ``after`` holds logarithms, and each pick is valued given all the picks before it. A whole
    subset also gets its picks' ``rebate``, whose sum is not positive if it meets the rows.
    ``cursor`` has the depth q and whether ``edges[q]``, the last edge tried out of ``nodes[q]``,
    has its rows charged. ``latest[j]`` is the first variable from j on that is forced in, or n.
    """
    n = len(C)
    s = len(L)
    q = cursor[0]
    charged = cursor[1]
    work = 0
    status = DONE
    while q >= 0:
        e = edges[q]
        if charged:
            for u in range(index(first_use[pick[e]]), index(first_use[pick[e] + 1])):
                room[index(row[u])] += amount[u]
            charged = 0
        if work >= budget:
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
            variance = max(left[q, index(j)], _LEAST_VARIANCE)
            short = need - gain[index(j)] - after[index(e)]
            # log v <= (v - 1) - (v - 1)^2 / 2 for v <= 1 spares most of the logarithms.
            t = min(variance - 1.0, 0.0)
            if variance - 1.0 - 0.5 * t * t > short and forced[j] != 0:
                log = np.log(variance)
                if log > short:
                    break
            e += 1
        work += 2 + (e - edges[q]) // 4
        if e >= end or j > last:
            q = q - 1
            charged = 1
            continue
        edges[q] = e
        fits = True
        charged = 1
        for u in range(index(first_use[j]), index(first_use[j + 1])):
            room[index(row[u])] -= amount[u]
            fits &= room[index(row[u])] >= 0.0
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
        own = C[j, j + 1 :]
        new = L[q, j + 1 :]
        old = left[q, j + 1 :]
        later = left[q + 1, j + 1 :]
        for k in range(len(new)):
            new[k] = own[k]
        for a in range(q):
            t = L[a, j]
            earlier = L[a, j + 1 :]
            for k in range(len(new)):
                new[k] -= t * earlier[k]
        t = 1.0 / np.sqrt(variance)
        for k in range(len(new)):
            new[k] *= t
            later[k] = old[k] - new[k] * new[k]
        q, charged, work = q + 1, 0, work + 1 + (q + 2) * len(new) // 32
        nodes[q], edges[q] = head[e], first[head[e]] - 1
    cursor[0] = q
    cursor[1] = charged
    cursor[2] = work
    return status
