"""D-optimal design: choose rows a to maximise the log-determinant of prior + the sum of a a'."""
