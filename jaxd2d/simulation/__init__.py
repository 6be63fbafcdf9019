"""Many drops: batches over devices, exact running sums, sweeps and their files."""
