"""Reading and writing image files, with their axes and calibration."""

from nbadmm_torch._files.picture import Picture
from nbadmm_torch._files.problems import MAX_BYTES, FileError
from nbadmm_torch._files.reading import images_in, open_images, read_image, split_hdu
from nbadmm_torch._files.values import DTYPES
from nbadmm_torch._files.writing import check_writable, default_output_name, write_draft, write_image

__all__ = [
    "DTYPES",
    "MAX_BYTES",
    "FileError",
    "Picture",
    "check_writable",
    "default_output_name",
    "images_in",
    "open_images",
    "read_image",
    "split_hdu",
    "write_draft",
    "write_image",
]
