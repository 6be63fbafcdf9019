"""Conflicts between links, and ordering and colouring them. Pure functions of one drop."""
