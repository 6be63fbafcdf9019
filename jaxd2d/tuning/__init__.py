"""Gradients of capacity, and the loop that tunes thresholds and powers with them."""
