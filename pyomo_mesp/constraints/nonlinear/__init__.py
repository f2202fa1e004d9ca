"""Nonlinear constraints as plain data: expression tapes, their ranges, and valid linear cuts."""
