"""Many drops: the job, its compiled program, the driver, and what is kept."""
