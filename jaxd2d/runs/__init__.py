"""The pipeline at one operating point: `simulate`, `allocate_gains` and `export_drops`."""
