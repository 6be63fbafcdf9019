"""Many points: studies, the Dask pool, the checkpoint and the result file."""
