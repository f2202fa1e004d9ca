"""The public functions, a file for each: check the arguments, call a room below, and report."""
