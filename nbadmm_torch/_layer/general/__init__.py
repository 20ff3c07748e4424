"""The general model: ADMM on a convex regulariser that a small network reweights, and then a denoiser."""

from nbadmm_torch._layer.general.network import General

__all__ = ["General"]  # Pickles look for it here.
