"""How the shipped deep model is trained: `python -m nbadmm_torch._training.pretraining --help`."""
