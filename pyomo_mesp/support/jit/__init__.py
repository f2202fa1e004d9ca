"""Loading Numba's compiled code: its cache, and the background process that fills the cache."""
