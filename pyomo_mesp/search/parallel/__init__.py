"""The tree on many processes or machines."""
