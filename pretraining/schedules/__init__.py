"""The predictor of the default schedules, and the guided model, which builds on it."""
