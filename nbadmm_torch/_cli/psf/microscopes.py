"""The optics of each channel: from the options, from an image's metadata, or from a file of fitted optics."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nbadmm_torch._cli.psf.options import Optics
from nbadmm_torch._files import Picture
from nbadmm_torch._files.optics import RecordedOptics, convert_airy_units
from nbadmm_torch._psf.optics import OpticalPSF

SUFFIX = ".json"
_VERSION = 1
_NEEDED = {"na": "--na", "refractive_index": "--refractive-index", "wavelength": "--wavelength"}
_WORDS = {
    "na": "NA",
    "refractive_index": "refractive index",
    "wavelength": "emission",
    "excitation": "excitation",
    "pinhole": "pinhole",
}


class Microscopes(NamedTuple):
    channels: list[dict[str, Any]]  # The arguments of `OpticalPSF` for each, in micrometres.
    origin: str  # In words.

    @property
    def holds_only_planes(self) -> bool:
        """Whether they were made for one plane, which says nothing of the PSF in any other."""
        return any(len(channel.get("pixel_size", ())) == 2 for channel in self.channels)


def resolve_optics(given: Optics, picture: Picture | None) -> Microscopes:
    """Return the optics that the options give. If they ask for it, the picture gives the rest."""
    recorded: Sequence[RecordedOptics] = [RecordedOptics()]
    if given.from_file:
        if picture is None:
            raise ValueError("--optics-from-file needs a file: give an image of beads, or --like")
        recorded = picture.optics or recorded
    counts = {len(recorded), len(given.wavelengths), len(given.excitations)} - {1}
    if len(counts) > 1:
        raise ValueError(
            "--wavelength and --excitation each take one wavelength, or one for every channel; "
            f"got {' and '.join(map(str, sorted(counts)))}"
        )

    channels = []
    taken = set[str]()
    for number in range(max(counts, default=1)):
        own = recorded[number % len(recorded)]
        options = {
            "na": given.na,
            "refractive_index": given.refractive_index,
            "wavelength": given.wavelengths[number % len(given.wavelengths)],
            "excitation": given.excitations[number % len(given.excitations)],
            "pinhole": given.pinhole,
        }
        values = _fill_from_file(options, own)
        taken |= {name for name in options if options[name] is None and values[name] is not None}
        for name in ("wavelength", "excitation"):
            values[name] = values[name] and values[name] / 1000
        channels.append(
            values
            | {
                "specimen_index": given.specimen_index,
                "depth": given.depth,
                "towards_coverslip": given.towards_coverslip,
            }
        )

    if "pinhole" in taken and any(own.pinhole_is_rough for own in recorded):
        warnings.warn(
            "the pinhole's size in Airy units assumes that only the objective magnifies it; "
            "if the microscope showed another size, give it with --pinhole",
            stacklevel=2,
        )
    for mode in sorted({own.other_mode for own in recorded if own.other_mode}):
        warnings.warn(
            f"the file was taken in the mode {mode}, whose PSF these optics do not describe", stacklevel=2
        )
    origin = _describe(channels)
    if given.from_file:
        origin += (
            f" (from the file: {', '.join(_WORDS[name] for name in _WORDS if name in taken) or 'nothing'})"
        )
    if all(channel == channels[0] for channel in channels):
        channels = channels[:1]
    return Microscopes(channels, origin)


def read_microscopes(paths: Sequence[Path]) -> Microscopes:
    """Return the optics in files that `format_microscopes` made, with their channels in order."""
    channels = []
    for path in paths:
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["nbadmm_optics"] != _VERSION or not content["channels"]:
                raise ValueError("it has no channel, or is from a later version")
            # Building each one checks its values.
            channels += [OpticalPSF(**channel | {"size": 1}).arguments() for channel in content["channels"]]
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(f"{path} does not hold optics as nbadmm psf writes them: {error!r}") from error
    return Microscopes(channels, f"the optics in {', '.join(map(str, paths))}: {_describe(channels)}")


def format_microscopes(models: Sequence[OpticalPSF], history: str) -> str:
    """Return the JSON text of a file that holds these optics."""
    channels = [model.arguments() for model in models]
    return json.dumps({"nbadmm_optics": _VERSION, "history": history, "channels": channels}, indent=2) + "\n"


def _fill_from_file(options: dict[str, Any], recorded: RecordedOptics) -> dict[str, Any]:
    """Return the `options` of one channel with their gaps filled. Raise if one that is needed stays empty."""
    values = {
        name: options[name] if options[name] is not None else getattr(recorded, name) for name in _NEEDED
    }
    missing = [option for name, option in _NEEDED.items() if values[name] is None]
    if recorded.is_confocal and recorded.pinhole is None and options["pinhole"] is None:
        missing.append("--pinhole")
    if missing:
        raise ValueError(f"the file does not record all of its optics; give {' and '.join(missing)}")

    values |= {"pinhole": options["pinhole"], "excitation": options["excitation"]}
    airy_unit = convert_airy_units(1, values["wavelength"], values["na"])
    if values["pinhole"] is None and recorded.is_confocal and recorded.pinhole and airy_unit:
        values["pinhole"] = recorded.pinhole / airy_unit
    if values["pinhole"] is not None and values["excitation"] is None:
        values["excitation"] = recorded.excitation
    return values


def _describe(channels: Sequence[dict[str, Any]]) -> str:
    """Return the settings in words. One that differs between channels is listed for each."""

    def listed(name: str, factor: float = 1) -> str:
        words = ["none" if channel[name] is None else f"{factor * channel[name]:.4g}" for channel in channels]
        return words[0] if len(set(words)) == 1 else ", ".join(words)

    lens = f"NA {listed('na')}, refractive index {listed('refractive_index')}"
    if listed("specimen_index") != "none":
        lens += f", {listed('depth')} µm deep in a specimen of index {listed('specimen_index')}"
    light = f"emission {listed('wavelength', 1000)} nm"
    if listed("excitation") != "none":
        light += f", excitation {listed('excitation', 1000)} nm"
    kind = "wide field" if listed("pinhole") == "none" else f"confocal, pinhole {listed('pinhole')} AU"
    return f"{kind}, {lens}, {light}"
