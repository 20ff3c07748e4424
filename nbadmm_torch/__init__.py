"""Restore blurred, noisy photon-count images: negative binomial likelihood, AITV prior, unrolled ADMM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nbadmm_torch._moved import register_stand_ins

__version__ = "0.7.0"

register_stand_ins()

# Names load on first use, so that the command line starts without torch.
_HOMES = {
    "aitv": "_ops.aitv",
    "aitv_prox": "_ops.aitv",
    "blur": "_ops.blur",
    "gaussian_psf": "_ops.blur",
    "nb_nll": "_ops.likelihood",
    "sample_counts": "_ops.likelihood",
    "nb_prox": "_ops.nb_prox",
    "OpticalPSF": "_psf.optics",
    "optical_psf": "_psf.optics",
    "psf_from_beads": "_psf.beads",
    "fit_psf": "_psf.fitting",
    "solve": "_admm.solve",
    "Operator": "_measurement.operator",
    "VaryingPSF": "_ops.varying",
    "NBADMM": "_layer.layer",
    "Result": "_layer.result",
    "Schedule": "_admm.iteration",
    "Regulariser": "_regularisers.base",
    "Estimate": "_regularisers.base",
    "AITV": "_admm.problem",
    "Huber": "_admm.problem",
    "Solution": "_admm.solve",
    "Restoration": "_restoration.result",
    "History": "_training.fit",
    "restore": "_restoration.restore",
    "Degrade": "_training.data",
    "ImageFolder": "_training.data",
    "fit": "_training.fit",
    "holdout_loss": "_training.holdout",
}
__all__ = [
    "AITV", "NBADMM", "Degrade", "Estimate", "History", "Huber", "ImageFolder", "Operator", "OpticalPSF",
    "Regulariser", "Restoration", "Result", "Schedule", "Solution", "VaryingPSF", "aitv", "aitv_prox", "blur",
    "fit", "fit_psf", "gaussian_psf", "holdout_loss", "nb_nll", "nb_prox", "optical_psf", "psf_from_beads",
    "restore", "sample_counts", "solve",
]  # fmt: skip

if TYPE_CHECKING:
    from nbadmm_torch._admm.iteration import Schedule
    from nbadmm_torch._admm.problem import AITV, Huber
    from nbadmm_torch._admm.solve import Solution, solve
    from nbadmm_torch._layer.layer import NBADMM
    from nbadmm_torch._layer.result import Result
    from nbadmm_torch._measurement.operator import Operator
    from nbadmm_torch._ops.aitv import aitv, aitv_prox
    from nbadmm_torch._ops.blur import blur, gaussian_psf
    from nbadmm_torch._ops.likelihood import nb_nll, sample_counts
    from nbadmm_torch._ops.nb_prox import nb_prox
    from nbadmm_torch._ops.varying import VaryingPSF
    from nbadmm_torch._psf.beads import psf_from_beads
    from nbadmm_torch._psf.fitting import fit_psf
    from nbadmm_torch._psf.optics import OpticalPSF, optical_psf
    from nbadmm_torch._regularisers.base import Estimate, Regulariser
    from nbadmm_torch._restoration.restore import restore
    from nbadmm_torch._restoration.result import Restoration
    from nbadmm_torch._training.data import Degrade, ImageFolder
    from nbadmm_torch._training.fit import History, fit
    from nbadmm_torch._training.holdout import holdout_loss
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
