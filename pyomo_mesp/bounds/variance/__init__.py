"""The bound on a kriging variance from tables over small groups of candidates.

``tables.py`` builds the tables, ``prices.py`` solves their Lagrangian dual, and ``bound.py``
presents the result as a bound method.
"""
