"""The machine that Python runs on: files, text, cores, memory and progress. No JAX."""
