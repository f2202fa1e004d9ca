"""The search on many processes or machines."""
