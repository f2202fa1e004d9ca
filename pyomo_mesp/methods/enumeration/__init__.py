"""Enumeration of all subsets, so that no problem takes much longer than brute force would."""
