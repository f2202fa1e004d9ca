"""Tools for adding stations to a monitoring network.

They fit a kernel (a covariance function of distance) to the existing stations' readings, and make a
grid of candidate sites in a region.
"""
