"""Files in and out.

``text`` and ``excel`` turn a file into a ``grid`` of cells, which ``headers`` makes a ``table``.
``sources`` does that for every format. ``roles``, ``shapes`` and ``site_columns`` hold the guesses
about what a table's columns are. The rest gives a meaning: a covariance, readings, sites or rules.
"""
