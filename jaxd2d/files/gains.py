"""Reads gain matrices."""

from pathlib import Path

import numpy as np

from jaxd2d.errors import InputError


def read_gains(path: str | Path) -> np.ndarray:
    """The array in a .npy or plain CSV file."""
    try:
        if Path(path).suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False).astype(float)
        return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
