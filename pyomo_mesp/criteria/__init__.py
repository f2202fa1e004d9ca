"""What a subset is worth: a file for each criterion, and their weighted sum."""
