"""Concave relaxations of the criteria, each with its value, its derivatives and its cuts.

They work on plain arrays. ``base.py`` defines the interface and the terms.
"""
