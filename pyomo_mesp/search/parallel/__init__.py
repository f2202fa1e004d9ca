"""Shares a search among worker processes or machines."""
