"""The ADMM iteration, written once, and the paper's solver on top of it."""
