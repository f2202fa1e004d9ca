"""The public functions: each chooses a method, calls it, and puts the result in the user's terms."""
