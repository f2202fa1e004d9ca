"""The tuning of the search on variance tables.

The search is a branch and bound. Each *table* holds lower bounds on the variance of prediction at
one group of sites, for the ways to choose among the candidates near them. A node's *gap* is the
distance from its bound to the value that would prune it. *Work* is an estimate of computing time,
in units of about a second.
"""


class VarianceSearchParams:
    """A leaf is one entry of the tables of ``bounds/variance/tables.py``.

    Attributes:
        most_leaves: Branching begins once the root's tables have this many leaves. Beyond it, a
            node's tables grow ever more slowly, and at twice this they stop.
        most_rounds: The most rounds of tightening at the root, or at any node.
        stalled_share: A node is split once two rounds leave more than this share of its gap.
        rebuild_share: A node's tables are built anew when less than this share of their
            candidates is still free.
        rebuilt_leaves: Tables that are built anew grow to at least this many leaves.
        bytes_per_leaf: The memory to allow for each leaf that is kept as a start for an open node.
        most_listing: A node's subsets are listed if that takes at most this much work.
        most_root_listing: The same for the whole problem, which then needs no tables.
        branching_spell: The work on open nodes between two runs of the heuristics.
        heuristic_starts: The number of starts in such a run.
        most_growth: The estimate of the remaining work is at most this many times the work so far.
    """

    most_leaves = 200_000
    most_rounds = 80
    stalled_share = 0.94
    rebuild_share = 0.6
    rebuilt_leaves = 50_000
    bytes_per_leaf = 150
    most_listing = 0.5
    most_root_listing = 2.0
    branching_spell = 0.3
    heuristic_starts = 8
    most_growth = 256.0
