"""Plots of results. They need matplotlib, which is imported only when a plot is drawn."""
