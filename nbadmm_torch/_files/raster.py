"""PNG and JPEG. PNG goes through libpng, because Pillow cuts 16-bit colour down to 8 bits."""

import struct
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from nbadmm_torch._files.errors import LOSSY, FileError, captured_log, check_claim, warn
from nbadmm_torch._files.lazy import in_memory
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.source import Entry, Source

ENDINGS = (".png",)
_HEADER_BYTES = 33  # The signature and IHDR, which must come first.
_HISTORY_CHUNK = b"tEXtSoftware\0"  # Its type and keyword.
_PALETTE = 3
_SAMPLES = {0: 1, 2: 3, _PALETTE: 4, 4: 2, 6: 4}  # By PNG colour type; a palette may expand to RGBA.


def png_images(source: Source) -> list[Entry]:
    return [Entry(partial(_read_png, source), history=_read_history(source.path))]


def _read_history(path: Path) -> str:
    """Return the text that `write` puts right after the header, or "" if there is none."""
    with path.open("rb") as file:
        file.seek(_HEADER_BYTES)
        length = int.from_bytes(file.read(4))  # Of the chunk, without its type of four bytes.
        if file.read(len(_HISTORY_CHUNK)) != _HISTORY_CHUNK:
            return ""
        return file.read(max(length + 4 - len(_HISTORY_CHUNK), 0)).decode("latin-1")


def _read_png(source: Source) -> Picture:
    path, max_bytes = source.path, source.max_bytes
    with path.open("rb") as file:
        chunk, width, height, depth, colour_type = struct.unpack(">12x4sIIBB", file.read(26))
    if chunk != b"IHDR" or colour_type not in _SAMPLES:
        raise FileError(path, "corrupt PNG file: its header is invalid")
    samples = _SAMPLES[colour_type]
    check_claim(
        path, (height, width, samples)[: 2 if samples == 1 else 3], "u2" if depth > 8 else "u1", max_bytes
    )

    content = path.read_bytes()
    with captured_log("imagecodecs"):
        data = np.atleast_3d(imagecodecs.png_decode(content))
    if b"\0\0\0\x08acTL" in content[: content.find(b"IDAT")]:
        warn(path, "only the first frame of this animated PNG was read")

    # libpng turns a transparent colour into an alpha plane, and stretches 1, 2 and 4 bits to 8.
    data = data[..., :samples]
    if depth < 8 and colour_type != _PALETTE:
        data = data // (255 // (2**depth - 1))
    picture = Picture(data[..., 0], "YX") if samples == 1 else Picture(data, "YXS")
    if picture.samples in (2, 4):
        picture = picture.split_alpha()
    return from_palette(path, picture) if colour_type == _PALETTE else picture


def from_palette(path: Path, colours: Picture) -> Picture:
    """The colours looked up in a palette, as a single plane if they are all grey."""
    if (colours.data == colours.data[..., :1]).all():
        return replace(colours, data=colours.data[..., 0], axes=colours.axes[:-1])
    warn(path, "the values are colours from a palette, not counts; use the raw file if you can")
    return colours


def read_jpeg(source: Source) -> Picture:
    path, max_bytes = source.path, source.max_bytes
    with JpegImageFile(path) as image:  # Unlike Image.open, this leaves the size limit to us.
        grey = image.mode == "L"
        check_claim(path, (image.height, image.width, 3)[: 2 if grey else 3], np.uint8, max_bytes)
        data = np.asarray(image.convert("RGB") if image.mode == "CMYK" else image)
    warn(path, LOSSY)
    return Picture(data, "YX" if grey else "YXS")


def check(path: Path, picture: Picture, dtype: str) -> None:
    if picture.axes.replace("S", "") != "YX" or picture.samples not in (1, 3):
        raise FileError(
            path, f"PNG holds one grey or RGB image, not {picture.axes} {picture.data.shape}; write a .tif"
        )
    if np.dtype(dtype).kind == "f":
        raise FileError(path, f"PNG cannot hold {dtype}; write a .tif, or round to uint8 or uint16")


def write(draft: Path, picture: Picture, path: Path) -> None:
    data, axes = picture.join_alpha()
    if "S" in axes:
        data = np.moveaxis(data, axes.index("S"), -1)
    content = bytes(imagecodecs.png_encode(np.ascontiguousarray(in_memory(data))))
    text = _HISTORY_CHUNK + picture.history.encode()
    chunk = struct.pack(">I", len(text) - 4) + text + struct.pack(">I", zlib.crc32(text))
    draft.write_bytes(content[:_HEADER_BYTES] + chunk * bool(picture.history) + content[_HEADER_BYTES:])
