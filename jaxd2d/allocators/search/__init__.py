"""The allocator `search`: simulated annealing on the true objective."""
