"""What `restore` returns, and putting it together from the results of single images."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._arrays.layout import Layout
from nbadmm_torch._checks import Values
from nbadmm_torch._restoration.series import Outcome

Image = TypeVar("Image")  # A NumPy array, a tensor or a Dask array.


@dataclass(frozen=True)
class Restoration(Generic[Image]):
    """What `restore` found, in the input's units and in its kind of array.

    For one image the values are numbers. For several they are arrays that broadcast against the input.
    A map that was given is reported as it was given. Passing `r`, `tau`, `alpha`, `gain`, `offset` and
    `read_noise` back to `restore` gives the same image.

    Attributes:
        image: The scene, without a given background: per unit of exposure, and on the finer grid if any.
        fitted: The expected measurement.
        r: The dispersion of the counts, which is infinite for Poisson noise.
        tau: The weight of the regulariser.
        alpha: The weight of AITV's isotropic term, or `None` if a layer followed its own schedule.
        gain: The image's units for one count.
        offset: The value of a pixel with no counts.
        iterations: The number that the layer ran.
        converged: False if a layer that stops on its residuals reached its limit first.
        regulariser: The name of the layer that ran.
        notes: What was also raised as warnings.
        chi2: The mean squared residual over the model's variance, on trusted pixels.
        replicates: With `bootstrap`, of shape `(bootstrap, *image.shape)`. The standard deviation of any
            measurement over them is its error bar. They scatter about `image`, so they may be negative.
        read_noise: The standard deviation of a pixel with no counts. With a `variance`, it is the root of
            the part of that variance which the light does not explain.
    """

    image: Image
    fitted: Image
    r: Values
    tau: Values
    alpha: Values | None
    gain: Values
    offset: Values
    iterations: int | np.ndarray
    converged: bool | np.ndarray
    regulariser: str | np.ndarray
    notes: tuple[str, ...]
    chi2: float | np.ndarray
    replicates: Image | None = None
    read_noise: Values = 0.0


def assemble_result(
    image: Image,
    outcomes: list[Outcome],
    notes: tuple[str, ...],
    layout: Layout,
    given: Mapping[str, Values | None],
) -> Restoration[Image]:
    """Return the outcomes of all images as one result, with the axes and the kind of array of `image`."""

    def like_image(array: np.ndarray) -> Image:
        if isinstance(image, Tensor):
            return cast(Image, torch.from_numpy(array).to(image.device))
        return cast(Image, array)

    def report(name: str) -> Any:
        values = [[getattr(view, name) for view in outcome.views] for outcome in outcomes]
        return _assemble_parameter(values, given[name], layout)

    pieces = [outcome.piece for outcome in outcomes]
    diagnoses = [piece.diagnosis for piece in pieces]
    scenes_by_replicate = zip(*(piece.scenes for piece in pieces), strict=True)
    scene, *replicates = (layout.assemble_scenes(list(scenes)) for scenes in scenes_by_replicate)
    return Restoration(
        image=like_image(scene),
        fitted=like_image(layout.assemble([piece.fitted for piece in pieces])),
        r=report("r"),
        tau=report("tau"),
        alpha=report("alpha"),
        gain=report("gain"),
        offset=report("offset"),
        read_noise=report("read_noise"),
        iterations=layout.assemble_values([diagnosis.iterations for diagnosis in diagnoses]),
        converged=layout.assemble_values([diagnosis.converged for diagnosis in diagnoses]),
        regulariser=layout.assemble_values([outcome.regulariser for outcome in outcomes]),
        notes=notes,
        chi2=layout.assemble_values([diagnosis.chi2 for diagnosis in diagnoses]),
        replicates=like_image(np.stack(replicates)) if replicates else None,
    )


def _assemble_parameter(values: list[list[Any]], given: Values | None, layout: Layout) -> Values | None:
    """Return one parameter as it is reported, from its value in each view of each image."""
    if values[0][0] is None:
        return None
    if not any(np.ndim(views[0]) or len(set(views)) > 1 for views in values):
        return layout.assemble_values([views[0] for views in values])
    if given is not None:
        return given
    maps = [np.stack([np.broadcast_to(value, layout.space) for value in views]) for views in values]
    return layout.assemble(maps)
