"""Making a PSF from optics or from beads, and fitting one to an image."""
