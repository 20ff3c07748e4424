"""Differentiable operations in plain PyTorch. They define what the fused kernels must compute."""
