"""Compiled searches that race the tree: enumeration, Russian dolls and the sweep."""
