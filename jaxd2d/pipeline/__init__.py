"""The one way from a source of drops to scored allocations, and its feeding to devices."""
