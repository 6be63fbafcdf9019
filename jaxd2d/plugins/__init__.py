"""Users' functions: how they are loaded, traced, checked and told apart."""
