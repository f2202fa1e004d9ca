"""The public functions: each chooses a method, calls it, and reports in the user's terms."""
