"""`restore`: screen the pixels, calibrate the noise, run a layer, and check the result.

`restore.py` takes the caller's arrays apart, and `series.py` holds those four steps.
"""
