"""Users' gains and positions, from any source to checked linear gains.

`opening.py` takes every source through four stages:

1. `load/` lists its variables, each as a DataArray or a DataFrame (see `labelled.py`).
2. `picking.py` takes the one that is meant, or those of the blocks.
3. `interpret/` settles its axes, its links and its unit, or finds positions in it.
4. `checks.py` goes through the drops in batches, and gives what reads them as linear gains.
"""
