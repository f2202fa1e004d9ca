"""The tuning of the tree."""


class TreeParams:
    """How the tree treats a node, and how it records its progress.

    Attributes:
        resolve_distance: If probing fixes variables that are further than this in total from their
            fractional values, the node's relaxation is solved again before branching.
        rough_tolerance: The accuracy of the bounds that are tried before one is chosen for a node.
        dense_shrink: Once fixing has left less than this share of a node's free variables, the
            bounds are tried again on the smaller problem.
        sparse_shrink: The same for a node that is so large that it is bounded on a working set.
        rounding_patience: The tabu search from the x of each tried bound ends after this many
            steps without an improvement.
        history_spacing: The bound is recorded whenever the tree's work has grown by this factor.
    """

    resolve_distance = 0.05
    rough_tolerance = 3e-3
    dense_shrink = 0.7
    sparse_shrink = 0.9
    rounding_patience = 20
    history_spacing = 1.05
