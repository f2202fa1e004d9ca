"""Nonlinear constraints as plain data, with bounds on their values and valid linear cuts."""
