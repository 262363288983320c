"""Chunks of float32 as HDF5's shuffle and deflate filters would leave them, made on any rank."""

import zlib
from collections.abc import Mapping

import numpy as np

from parinv.arrays import Floats

_LEAST_RUNS = 0.25
"""Bytes of mantissas are noise, unless this share of them repeats the one before."""
_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"  # RFC 1950, and an empty block of RFC 1951.


class ChunkPacker:
    """Packs fields of shape (times, cells) into chunks of `times` by `cells`, padded with zeros.

    A field that repeats its variable's last one, or is another variable's too, is packed once. So
    a field must not be changed afterwards.
    """

    def __init__(self, times: int, cells: int) -> None:
        self._shape = times, cells
        self._last: dict[str, tuple[Floats, list[bytes]]] = {}

    def packed(self, fields: Mapping[str, Floats]) -> dict[str, list[bytes]]:
        """Return each variable's chunks, in the order of the cells."""
        done: dict[int, list[bytes]] = {}
        for name, field in fields.items():
            if name in self._last and _same(field, self._last[name][0]):
                done[id(field)] = self._last[name][1]
            elif id(field) not in done:
                width = self._shape[1]
                firsts = range(0, field.shape[1], width)
                done[id(field)] = [self._chunk(field[:, at : at + width]) for at in firsts]
            self._last[name] = field, done[id(field)]
        return {name: done[id(field)] for name, field in fields.items()}

    def _chunk(self, field: Floats) -> bytes:
        chunk = np.zeros(self._shape, dtype="<f4")
        chunk[: len(field), : field.shape[1]] = field
        planes = np.empty((4, chunk.size), dtype=np.uint8)
        for byte, plane in enumerate(planes):
            np.right_shift(chunk.view("<u4").ravel(), 8 * byte, out=plane, casting="unsafe")
        # Unless times repeat, a search finds little but runs, and takes far longer.
        if np.array_equal(field[:1], field[1:2]) or np.array_equal(field[-1:], field[-2:-1]):
            return zlib.compress(planes.data, 1)
        blocks = [_HEADER]
        for byte, plane in enumerate(planes):
            runs = np.count_nonzero(plane[1:] == plane[:-1])
            level = int(byte == 3 or runs >= _LEAST_RUNS * len(plane))
            # Signs and exponents are much those of the day before.
            strategy = zlib.Z_DEFAULT_STRATEGY if byte == 3 else zlib.Z_RLE
            packer = zlib.compressobj(level, wbits=-zlib.MAX_WBITS, strategy=strategy)
            blocks += packer.compress(plane.data), packer.flush(zlib.Z_SYNC_FLUSH)
        return b"".join([*blocks, _LAST_BLOCK, zlib.adler32(planes.data).to_bytes(4, "big")])


def _same(field: Floats, other: Floats) -> bool:
    """The last times are compared first, since most fields differ there already."""
    return field is other or (np.array_equal(field[-1], other[-1]) and np.array_equal(field, other))
