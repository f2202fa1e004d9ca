"""One search: its driver, the scheduler of the exact methods, checkpoints and workers."""
