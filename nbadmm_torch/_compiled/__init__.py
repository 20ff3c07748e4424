"""The backend "compiled": `torch.compile` on the parts of a run that repeat, for any device."""
