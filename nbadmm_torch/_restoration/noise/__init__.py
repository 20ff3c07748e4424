"""Measuring the noise of an image.

`blocks` cuts the image into blocks and transforms them. `curve` makes the photon transfer curve of those
blocks, and `model` fits the noise to that curve. `calibration` joins these steps, and converts to `counts`.
"""
