"""Optimisers of the scaling, the vector of free parameters that is tuned to lower a bound.

``resolve.py`` solves the relaxation anew at each scaling. The other files move the scaling inside
the Newton iteration, towards a saddle point.
"""
