"""Many points: studies, scheduling, pools, the checkpoint and the result file."""
