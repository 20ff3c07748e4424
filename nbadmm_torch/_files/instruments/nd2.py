"""Nikon's ND2. Each stage position is an image."""

import math
import warnings
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from nbadmm_torch._extras import require
from nbadmm_torch._files.lazy import EXTRA, Window, pixels
from nbadmm_torch._files.optics import RecordedOptics, parse_positive, project_pinhole
from nbadmm_torch._files.picture import Picture, name_axes
from nbadmm_torch._files.source import Entry, Source

if TYPE_CHECKING:
    from nd2 import ND2File
    from nd2.structures import Channel, FrameMetadata


def images(source: Source) -> list[Entry]:
    file = source.opened.enter_context(require("nd2", EXTRA).ND2File(source.path))
    stage = [p.name for loop in file.experiment if loop.type == "XYPosLoop" for p in loop.parameters.points]
    names = dict(enumerate(stage))
    return [Entry(partial(_read, source, file, p), names.get(p) or "") for p in range(file.sizes.get("P", 1))]


def _read(source: Source, file: "ND2File", position: int) -> Picture:
    # A frame holds every channel, and the frames are in the order of the experiment's loops.
    loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}
    frame = tuple(size for axis, size in file.sizes.items() if axis not in loops)
    numbers = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
    numbers = numbers[*(position if axis == "P" else slice(None) for axis in loops), ...]
    axes = name_axes("".join(file.sizes).replace("P", ""))

    def read(window: Window) -> np.ndarray:
        wanted, within = np.asarray(numbers[window[: numbers.ndim]]), window[numbers.ndim :]
        planes = np.stack([file.read_frame(int(n)).reshape(frame)[within] for n in wanted.flat])
        return planes.reshape(*wanted.shape, *planes.shape[1:])

    data = pixels(source, axes, numbers.shape + frame, file.dtype, read)
    # The reader gives zeros for the frames that an interrupted experiment never took.
    taken = (numbers < file.attributes.sequenceCount).reshape(numbers.shape + (1,) * len(frame))
    picture = Picture(data, axes, flavour="ome", mask=None if taken.all() else taken)

    channels = getattr(file.metadata, "channels", None) or []
    picture = picture.with_optics([_read_optics(channel) for channel in channels])
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3  # Or else the size is given as 1.
    sizes = {axis: size for axis, size, given in zip("XYZ", file.voxel_size(), known, strict=True) if given}
    names, times = [channel.channel.name for channel in channels], list[float]()
    # A microscope that cannot keep up with the planned period takes longer, so the time stamps come first.
    with suppress(AttributeError, IndexError, KeyError), warnings.catch_warnings(action="ignore"):
        for number in numbers[*(slice(None) if axis == "T" else 0 for axis in axes[: numbers.ndim])].flat:
            stamp = cast("FrameMetadata", file.frame_metadata(int(number))).channels[0].time
            times.append(stamp.relativeTimeMs / 1000)
    stamped = picture.calibrated(sizes, None, names, times=times)
    plans = [loop.parameters for loop in file.experiment if loop.type in ("TimeLoop", "NETimeLoop")]
    periods = [p.periodMs or p.periodDiff.avg for plan in plans for p in getattr(plan, "periods", [plan])]
    planned = next(filter(None, periods), 0) / 1000
    return stamped if stamped.frame_interval else picture.calibrated(sizes, planned, names)


def _read_optics(channel: "Channel") -> RecordedOptics:
    microscope = channel.microscope
    pinhole = parse_positive(microscope.pinholeDiameterUm)
    return RecordedOptics(
        na=parse_positive(microscope.objectiveNumericalAperture),
        refractive_index=parse_positive(microscope.immersionRefractiveIndex),
        wavelength=parse_positive(channel.channel.emissionLambdaNm),
        excitation=parse_positive(channel.channel.excitationLambdaNm),
        pinhole=project_pinhole(pinhole, parse_positive(microscope.objectiveMagnification)),
        pinhole_is_rough=True,
        modes=tuple(microscope.modalityFlags),
    )
