"""The continuous solvers, which maximise a concave relaxation under linear constraints."""
