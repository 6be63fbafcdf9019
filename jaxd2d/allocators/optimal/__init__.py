"""The optimum: exact over subsets in small cells, and with a proven bound in larger ones."""
