"""Computing certified upper bounds on the best value of any subset.

``registry.py`` lists the bounds by name, and ``computation.py`` computes one for a whole problem.
"""
