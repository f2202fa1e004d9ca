"""The tuning of the tree, which is the branch and bound on continuous relaxations.

A *node* is a set of subsets with an upper bound on their values. *Work* is an estimate of computing
time, in units of about a second.
"""


class TreeParams:
    """The thresholds for bounding a node of the tree, and for recording the tree's progress.

    *Probing* bounds the two children of each free variable, and fixes the variable if one child can
    be pruned. A node that has no relaxation yet tries several, and keeps the most promising. A very
    large node is instead bounded on a *working set*, which is a small part of its variables.

    Attributes:
        resolve_distance: If probing fixes variables that are further than this in total from their
            fractional values, the node's relaxation is solved again before branching.
        rough_tolerance: The accuracy of the relaxations that are tried before one is chosen.
        dense_shrink: Once fixing has left less than this share of a node's free variables, the
            relaxations are tried again on the smaller problem.
        sparse_shrink: The corresponding share for a node that is bounded on a working set.
        rounding_patience: A tabu search starts from the solution of each relaxation that is tried.
            It ends after this many steps without an improvement.
        history_spacing: The tree's bound is recorded whenever its work has grown by this factor.
        outdone_ratio: If the tree's gap is more than this many times another method's, the least
            share of the turns that the tree is guaranteed falls in proportion.
        most_handicap: That share is divided by at most this.
    """

    resolve_distance = 0.05
    rough_tolerance = 3e-3
    dense_shrink = 0.7
    sparse_shrink = 0.9
    rounding_patience = 20
    history_spacing = 1.05
    outdone_ratio = 5.0
    most_handicap = 8.0
