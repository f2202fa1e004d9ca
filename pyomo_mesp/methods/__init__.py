"""The exact methods. Each can prove a subset optimal by itself, and follows ``interface.py``."""
