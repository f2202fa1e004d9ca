"""The cluster bound, which tightens the linx bound by conditioning each variable on its neighbours.

``frame.py`` defines the matrix that it works on, ``tables.py`` the tables of conditional variances,
and ``growth.py`` the rounds that enlarge them. ``bound.py`` presents it as a bound method.
"""
