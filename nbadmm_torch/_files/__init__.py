"""Reading and writing image files, with their axes and calibration."""

from .formats import READABLE, check_writable, default_output_name, images_in, read_image, write_image
from .picture import Picture
from .problems import MAX_BYTES, FileError
from .values import DTYPES

__all__ = [
    "DTYPES",
    "MAX_BYTES",
    "READABLE",
    "FileError",
    "Picture",
    "check_writable",
    "default_output_name",
    "images_in",
    "read_image",
    "write_image",
]
