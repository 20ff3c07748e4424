"""The settings of the microscope in a series of a LIF file."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from nbadmm_torch._files.optics import RecordedOptics, convert_airy_units, find_index, parse_positive

_ATTACHMENT = "Data/Image/Attachment"
_CONFOCAL = "ATLConfocalSettingDefinition"
_AIRY_WAVELENGTH = 580.0  # Nanometres. Leica states Airy units for it, unless the file names another.


def read_optics(series: Element, sweep: str | None, metres: Iterable[float]) -> list[RecordedOptics]:
    """Return the settings of each channel.

    If the channels are a `sweep` of the emission (λ) or of the laser (Λ), `metres` are its wavelengths.
    """
    if (camera := series.find(f"{_ATTACHMENT}/ATLCameraSettingDefinition")) is not None:
        lens = _read_lens(camera)
        filters = camera.iterfind(".//WideFieldChannelInfo")
        return [lens._replace(wavelength=parse_positive(f.get("EmissionWavelength"))) for f in filters] or [
            lens
        ]
    if (main := series.find(f"{_ATTACHMENT}/{_CONFOCAL}")) is None:
        return []

    channels = []
    for scan in series.findall(f"{_ATTACHMENT}//LDM_Block_Sequential_List/{_CONFOCAL}") or [main]:
        lens = _read_lens(Element(_CONFOCAL, main.attrib | scan.attrib))
        lines = scan.iterfind("AotfList/Aotf/LaserLineSetting")
        lasers = [
            parse_positive(line.get("LaserLine"))
            for line in lines
            if parse_positive(line.get("IntensityDev"))
        ]
        for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
            emissions = [_find_band_middle([scan, main], detector.get("Channel"))]
            if sweep == "λ":
                emissions = [1e9 * length for length in metres]
            for emission in emissions:
                # Of the lasers that are on, the nearest below a detector's band is the one meant for its dye.
                laser = max((line for line in lasers if line and emission and line < emission), default=None)
                channels.append(
                    lens._replace(wavelength=emission, excitation=laser, modes=("LaserScanningConfocal",))
                )
    if sweep == "Λ" and channels:
        return [channels[0]._replace(excitation=1e9 * length) for length in metres]
    return channels or [_read_lens(main)]


def _read_lens(settings: Element) -> RecordedOptics:
    na = parse_positive(settings.get("NumericalAperture"))
    wavelength = (
        parse_positive(settings.get("EmissionWavelengthForPinholeAiryCalculation")) or _AIRY_WAVELENGTH
    )
    return RecordedOptics(
        na=na,
        refractive_index=find_index(settings.get("RefractionIndex"), settings.get("Immersion")),
        pinhole=convert_airy_units(parse_positive(settings.get("PinholeAiry")), wavelength, na),
    )


def _find_band_middle(scans: list[Element], detector: str | None) -> float | None:
    """Return the middle of a detector's band in nanometres, from the first of the `scans` that has it."""
    for band in (band for scan in scans for band in scan.iterfind("Spectro/MultiBand")):
        shortest = parse_positive(band.get("LeftWorld"))
        longest = parse_positive(band.get("RightWorld"))
        if band.get("Channel") == detector and shortest and longest:
            return (shortest + longest) / 2
    return None
