"""Users' gains and positions, from any container to checked linear gains."""
