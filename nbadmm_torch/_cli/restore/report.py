"""What is told about a result: its values, in the terminal and in the report."""

import json
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import nbadmm_torch as nb
from nbadmm_torch._atomic import atomic_write

Record = dict[str, Any]
_ESTIMATES = ("r", "tau", "alpha", "gain", "offset", "read_noise")


def values_of(result: "nb.Restoration[np.ndarray]", maps: Collection[str]) -> Record:
    """Return the values that were used, as numbers and lists. Those that are maps are the word "map".

    `maps` names those that were given so. A variance also makes the read noise a map, whose median is added.
    """
    record: Record = {}
    for name in (*_ESTIMATES, "iterations", "converged", "regulariser", "chi2"):
        values = getattr(result, name)
        varies_in_space = math.prod(np.shape(values)[-2:]) > 1
        if name in maps or varies_in_space:
            record[name] = "map"
        else:
            record[name] = np.squeeze(values).tolist()
    if record["read_noise"] == "map" and isinstance(result.read_noise, np.ndarray):
        record["median_read_noise"] = float(np.median(result.read_noise[np.isfinite(result.read_noise)]))
    return record


def summarise(heading: str, records: list[Record]) -> list[str]:
    """Return the lines that tell of a file that was written: `heading`, and each image's estimates."""
    if len(records) == 1:
        return [f"{heading} ({estimates_in_words(records[0])})"]
    lines = [f"{heading} ({len(records)} images)"]
    for record in records:
        label = f"{record['number']} {record['name']}".rstrip()
        lines.append(f"  {label} ({estimates_in_words(record)})")
    return lines


def read_report(path: Path, force: bool) -> dict[str, Record]:
    """The records of an earlier run, by the name of their input."""
    if not path.exists():
        return {}
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        return {Path(r["input"]).name: r for r in (content if isinstance(content, list) else [content])}
    except (ValueError, KeyError, TypeError):
        if force:
            return {}
        raise ValueError(f"{path} is not the report of an earlier run; pass --force to replace it") from None


def write_report(path: Path, content: Record | list[Record], force: bool) -> None:
    """Strict JSON has no infinity, so a Poisson r is the string "inf", which `--r` accepts."""
    content = json.loads(json.dumps(content), parse_constant=lambda _: "inf")
    with atomic_write(path, force=force) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def estimates_in_words(record: Record) -> str:
    """Where the channels or frames of an image differ, every kind of regulariser and each value's range."""
    solved = np.asarray(record["iterations"]) > 0  # A blank frame has only placeholders.
    parts = [" and ".join(np.unique(np.asarray(record["regulariser"])[solved]))]
    for name in _ESTIMATES:
        if record[name] not in ("map", None):
            parts.append(f"{name.replace('_', ' ')} {_range(np.asarray(record[name])[solved])}")
    if "median_read_noise" in record:
        parts.append(f"median read noise {record['median_read_noise']:.4g}")
    return ", ".join(parts)


def _range(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))
