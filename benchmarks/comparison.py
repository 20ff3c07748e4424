"""Scoring several methods on the same cases, as a table and as a picture."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from benchmarks.methods import LAYERS, Case
from benchmarks.options import Options
from benchmarks.protocols import table

Peer = Callable[[Sequence[Case]], list[float]]  # It returns the PSNR of each case.


def compare_psnr(
    options: Options,
    title: str,
    groups: Mapping[str, Sequence[Case]],
    peers: Mapping[str, Peer],
    usual: Sequence[str] = (*LAYERS, "restore"),
) -> str:
    """Return a table of mean PSNR in dB, with a row for each method and a column for each group of cases."""
    rows: dict[str, list[float]] = {}
    for name, peer in peers.items() if options.peers else ():
        rows[name] = []
        for cases in groups.values():
            scores = options.remember(name, [case.frame for case in cases], partial(peer, cases))
            rows[name].append(float(np.mean(scores)))

    pictures = {name: {"Scene": cases[0].truth, "Counts": cases[0].counts} for name, cases in groups.items()}
    for method in options.choose_methods(*usual):
        rows[method.label] = []
        for name, cases in groups.items():
            images = [method(case) for case in cases]
            scores = [case.score(image) for case, image in zip(cases, images, strict=True)]
            rows[method.label].append(float(np.mean(scores)))
            pictures[name][method.label] = images[0]

    with_means = {name: [*row, float(np.mean(row))] for name, row in rows.items()}
    report = table(title, [*groups, "Mean"], with_means)
    if options.pictures:
        report += "\n\n" + options.save_figure(draw_grid(pictures), title.lower().replace(" ", "_"))
    return report


def draw_grid(rows: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """Return a figure of named rows of named images, each on a square-root scale of its own.

    A volume shows its middle plane, above its middle section in depth.
    """
    width = max(len(images) for images in rows.values())
    figure = Figure(figsize=(2.4 * width, 2.6 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), width, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for (name, images), row in zip(rows.items(), grid, strict=True):
        row[0].set_ylabel(name)
        for (title, image), axes in zip(images.items(), row, strict=False):
            if image.ndim == 3:
                section = image[:, image.shape[1] // 2].repeat(2, axis=0)
                image = np.concatenate([image[len(image) // 2], section])
            shown = np.sqrt(image.clip(0))
            axes.imshow(shown, vmin=0, vmax=np.quantile(shown, 0.9995), cmap="magma")
            axes.set_title(title, size=9)
    return figure
