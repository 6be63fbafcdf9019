"""One step of the simulation, the episode that repeats it, and what is measured."""
