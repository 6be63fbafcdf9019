"""Settles what a variable means: a matrix, blocks, a table of paths, or positions."""
