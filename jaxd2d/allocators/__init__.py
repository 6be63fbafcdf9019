"""Allocators: `(key, drop, settings) -> Allocation`, pure functions of one drop."""
