"""Restore blurred, noisy photon-count images: negative binomial likelihood, AITV prior, unrolled ADMM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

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
    "solve": "_iteration.solve",
    "Operator": "_iteration.operator",
    "VaryingPSF": "_ops.varying",
    "NBADMM": "_layer.module",
    "Result": "_layer.result",
    "Schedule": "_layer.module",
    "Solution": "_iteration.solve",
    "Restoration": "_restoration.result",
    "History": "_training.fit",
    "restore": "_restoration.restore",
    "Degrade": "_training.data",
    "ImageFolder": "_training.data",
    "fit": "_training.fit",
    "holdout_loss": "_training.holdout",
}
__all__ = [
    "NBADMM", "Degrade", "History", "ImageFolder", "Operator", "OpticalPSF", "Restoration", "Result",
    "Schedule", "Solution", "VaryingPSF", "aitv", "aitv_prox", "blur", "fit", "gaussian_psf", "holdout_loss",
    "nb_nll", "nb_prox", "optical_psf", "psf_from_beads", "restore", "sample_counts", "solve",
]  # fmt: skip

if TYPE_CHECKING:
    from nbadmm_torch._iteration.operator import Operator
    from nbadmm_torch._iteration.solve import Solution, solve
    from nbadmm_torch._layer.module import NBADMM, Schedule
    from nbadmm_torch._layer.result import Result
    from nbadmm_torch._ops.aitv import aitv, aitv_prox
    from nbadmm_torch._ops.blur import blur, gaussian_psf
    from nbadmm_torch._ops.likelihood import nb_nll, sample_counts
    from nbadmm_torch._ops.nb_prox import nb_prox
    from nbadmm_torch._ops.varying import VaryingPSF
    from nbadmm_torch._psf.beads import psf_from_beads
    from nbadmm_torch._psf.optics import OpticalPSF, optical_psf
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
