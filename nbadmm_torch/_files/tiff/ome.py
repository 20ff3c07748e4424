"""One file's share of OME metadata, which may describe a whole set of files."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffFile

from nbadmm_torch._files.errors import FileError, decoding, warn

COMPANION = ".companion.ome"
_PLANES = "{*}Image/{*}Pixels/{*}TiffData"


def own_images(path: Path, xml: str) -> Element | None:
    """The metadata of the images that have a plane in this file, or `None` if there is none."""
    root = ElementTree.fromstring(xml)
    uuid = root.get("UUID")
    master = find_metadata_file(path, root)
    if master is not None:
        if not master.is_file():
            warn(path, f"its axes and calibration are unknown without {master.name}")
            return None
        root = _metadata_in(master)
    own = _listed_name(path, root, uuid, embedded=master is None)
    root.set("UUID", own.encode(errors="replace").decode())  # A file's name need not be UTF-8.
    for reference in root.iterfind(_PLANES + "/{*}UUID"):
        reference.text = _name(reference)  # Writers omit and repeat UUIDs, so names stand in for them.
    for image in root.findall("{*}Image"):
        planes = image.iterfind("{*}Pixels/{*}TiffData")
        if own not in {plane.findtext("{*}UUID", own if master is None else None) for plane in planes}:
            root.remove(image)
    folder = path.resolve().parent  # Where tifffile will look.
    if missing := [name for name in _names(root) if name != own and not (folder / name).is_file()]:
        raise FileError(path, f"the rest of its image is in files that are missing: {', '.join(missing[:3])}")
    return root if root.find("{*}Image") is not None else None


def find_metadata_file(path: Path, root: Element) -> Path | None:
    """Return the file that holds the metadata of `path`, if its own XML, `root`, only points there."""
    pointer = root.find("{*}BinaryOnly")
    return None if pointer is None else path.parent / pointer.attrib["MetadataFile"]


def holds_metadata_of_others(path: Path) -> bool:
    """Whether this is the master of a set: the other files have only a pointer to its metadata."""
    others = (path.parent / name for name in _names(_metadata_in(path)) if name != path.name)
    other = next(filter(Path.is_file, others), None)
    return other is not None and _metadata_in(other).find("{*}BinaryOnly") is not None


def _metadata_in(path: Path) -> Element:
    with decoding(path, "OME"):
        if path.suffix.lower() in (".ome", ".xml"):
            return ElementTree.parse(path).getroot()
        with TiffFile(path) as file:
            return ElementTree.fromstring(file.ome_metadata or "<OME/>")


def _name(reference: Element) -> str:
    return reference.get("FileName") or reference.text or ""


def _names(root: Element) -> list[str]:
    return list(dict.fromkeys(map(_name, root.iterfind(_PLANES + "/{*}UUID"))))


def _listed_name(path: Path, root: Element, uuid: str | None, embedded: bool) -> str:
    """A file that was renamed is known by its UUID, or by being the only one that its own XML mentions."""
    names, references = _names(root), root.findall(_PLANES + "/{*}UUID")
    by_name = [name for name in names if name.lower() == path.name.lower()]
    by_uuid = [_name(reference) for reference in references if uuid and reference.text == uuid]
    if by_name and by_uuid and by_name[0] not in by_uuid:
        other = path.parent / by_uuid[0]  # Some writers give every file the UUID of the first.
        if not other.is_file() or _metadata_in(other).get("UUID") != uuid:
            raise FileError(path, f"by its UUID this is {other.name} of its OME set; restore the set's names")
    if by_name or by_uuid:
        return (by_name or by_uuid)[0]
    if embedded and len(references) < max(1, len(root.findall(_PLANES))):
        return path.name  # A plane without a reference is in the file that holds the XML.
    if embedded and len(names) == 1:
        return names[0]
    known = ", ".join(names[:3])
    raise FileError(path, f"is none of the files that its OME metadata lists ({known}); restore its name")
