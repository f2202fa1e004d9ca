"""Russian-doll search, for an entropy with few variables chosen or few left out."""
