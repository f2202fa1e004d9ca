"""The exact methods that a search may use."""

from pyomo_mesp.methods.chains.method import Chains
from pyomo_mesp.methods.cluster.method import ClusterSearch
from pyomo_mesp.methods.designs.method import DesignSearch
from pyomo_mesp.methods.dolls.method import RussianDolls
from pyomo_mesp.methods.enumeration.method import Enumeration
from pyomo_mesp.methods.interface import ExactMethod
from pyomo_mesp.methods.tree.method import Tree
from pyomo_mesp.methods.variance.method import VarianceSearch

# The first method must apply to every problem, and never leave the search. The scheduler falls back
# on its nodes when another method leaves.
EXACT_METHODS: list[type[ExactMethod]] = [
    Tree,
    Enumeration,
    RussianDolls,
    ClusterSearch,
    Chains,
    DesignSearch,
    VarianceSearch,
]
