"""Reading and writing image files, with their axes and calibration."""

from nbadmm_torch._files.formats import (
    READABLE,
    check_writable,
    default_output_name,
    images_in,
    read_image,
    write_image,
)
from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.problems import MAX_BYTES, FileError
from nbadmm_torch._files.values import DTYPES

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
