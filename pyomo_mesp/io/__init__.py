"""Files in and out.

``text`` and ``excel`` turn a file into a ``grid`` of cells, and ``arrays`` reads the binary
formats. The other modules give those a meaning: a covariance, observations, sites or constraints.
"""
