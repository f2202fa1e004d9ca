"""Basics for the whole package: errors, results, limits, work, threads and compiled code."""
