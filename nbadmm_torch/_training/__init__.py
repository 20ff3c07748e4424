"""Learning schedules: data, losses and the loop."""
