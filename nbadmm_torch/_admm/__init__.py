"""The ADMM iteration: the problem that it solves, its step, and the loops that repeat the step."""
