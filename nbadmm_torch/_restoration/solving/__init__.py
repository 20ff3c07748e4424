"""Running a layer on a frame, whole or in tiles."""
