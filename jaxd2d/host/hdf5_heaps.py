"""The one kind of damage on which the HDF5 library never returns: that to a heap of strings."""

import mmap
import struct

_HEAP_MARK = b"GCOL\1\0\0\0"
_HEADER = struct.Struct("<H6xQ")  # of a heap and of each object in it: a number, and a size


def check_heaps(content: bytes | mmap.mmap) -> None:
    """Raises ValueError unless every heap's objects follow one another up to its end."""
    start = -1
    while (start := content.find(_HEAP_MARK, start + 1)) >= 0:
        end, here = start + _HEADER.unpack_from(content, start)[1], start + _HEADER.size
        while here + _HEADER.size <= end:
            number, size = _HEADER.unpack_from(content, here)
            step = _HEADER.size + -(-size // 8) * 8 if number else size  # 0 is the free space
            if not 0 < step <= end - here:
                raise ValueError("A heap is damaged.")
            here += step
