"""Small movie files, written as their own programs write them."""

import json
import struct

import numpy as np


def frames(*shape, dtype="uint16", seed=0):
    """Noise, so that no two planes, rows or bytes can be swapped unseen."""
    high = 250 if np.dtype(dtype).itemsize == 1 else 30_000
    return np.random.default_rng(seed).integers(1, high, shape).astype(dtype)


def cut(path, size):
    """Leave the first `size` bytes of a file, or all but the last if it is negative."""
    path.write_bytes(path.read_bytes()[:size])


def cut_within(path, plane):
    """Cut an uncompressed file in the middle of the pixels of `plane`."""
    cut(path, path.read_bytes().index(plane[0].tobytes()) + plane.nbytes // 2)


def write_dax(path, movie, order="little", count=None):
    movie.astype(">u2" if order == "big" else "<u2").tofile(path)
    path.with_suffix(".inf").write_text(
        f"binning = 1 x 1\ndata type = 16 bit integers (binary, {order} endian)\n"
        f"frame dimensions = {movie.shape[2]} x {movie.shape[1]}\n"
        f"number of frames = {count or len(movie)}\nLock Target = 0.0\n"
    )


def write_picasso(path, movie, order="<", count=None):
    movie.astype(movie.dtype.newbyteorder(order)).tofile(path)
    path.with_suffix(".yaml").write_text(
        f"Byte Order: '{order}'\nData Type: {movie.dtype.name}\nFrames: {count or len(movie)}\n"
        f"Height: {movie.shape[1]}\nPixelsize: 130.5\nWidth: {movie.shape[2]}\n"
    )


def write_spe(path, movie, version=2, stamp=b"", count=None, regions=1):
    body = b"".join(frame.astype("<u2").tobytes() + stamp for frame in movie)
    header = bytearray(4100)
    struct.pack_into("<H", header, 42, movie.shape[2])
    struct.pack_into("<h", header, 108, 3)
    struct.pack_into("<H", header, 656, movie.shape[1])
    struct.pack_into("<Q", header, 678, 4100 + len(body) if version == 3 else 0)
    struct.pack_into("<i", header, 1446, count or len(movie))
    struct.pack_into("<f", header, 1992, version)
    region = '<DataBlock type="Region"/>' * regions
    footer = (
        '<SpeFormat xmlns="http://www.princetoninstruments.com/spe/2009"><DataFormat>'
        f'<DataBlock type="Frame" stride="{len(body) // len(movie)}">{region}</DataBlock>'
        "</DataFormat></SpeFormat>"
    )
    path.write_bytes(header + body + (footer.encode() if version == 3 else b""))


def write_micromanager(
    path, planes, places, summary=None, properties=None, index_map=True, each=None
):
    """An image stack file: header, summary, index map, then entry, pixels and JSON for each plane.

    `places` holds each plane's (channel, slice, frame, position), and `each` its own properties.
    """
    head = {"MicroManagerVersion": "2.0", "Prefix": "run", "Frames": 1, **(summary or {})}
    head = _even(json.dumps(head))
    map_at = 40 + len(head)
    at = map_at + 8 + 20 * len(planes)
    first, entries, body = at, bytearray(), bytearray()
    for i, (plane, place) in enumerate(zip(planes, places, strict=True)):
        keys = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")
        own = dict(zip(keys, map(int, place), strict=True)) | (each[i] if each else {})
        text = _even(json.dumps({**own, "Note": "x" * (i % 5), **(properties or {})}) + "\0")
        pixels_at = at + 2 + 12 * 9 + 4
        after = pixels_at + plane.nbytes + len(text)
        tags = [
            (256, 4, 1, plane.shape[1]),
            (257, 4, 1, plane.shape[0]),
            (258, 3, 1, 16),
            (259, 3, 1, 1),
            (262, 3, 1, 1),
            (273, 4, 1, pixels_at),
            (278, 4, 1, plane.shape[0]),
            (279, 4, 1, plane.nbytes),
            (51123, 2, len(text), pixels_at + plane.nbytes),
        ]
        body += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", after if i + 1 < len(planes) else 0) + plane.tobytes() + text
        entries += struct.pack("<5I", *place, at) if index_map else bytes(20)
        at = after
    header = struct.pack(
        "<2sH9I", b"II", 42, first, 54773648, map_at, 0, 0, 0, 0, 2355492, len(head)
    )
    path.write_bytes(header + head + struct.pack("<II", 3453623, len(planes)) + entries + body)


def _even(text):
    return (" " * (len(text) % 2) + text).encode()
