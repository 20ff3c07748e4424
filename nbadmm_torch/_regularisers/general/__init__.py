"""The general model: ADMM on a convex penalty that a small network reweights, and then a denoiser."""
