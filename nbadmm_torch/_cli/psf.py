"""`nbadmm psf`."""

from nbadmm_torch._cli import psf_options, shared


def psf(
    output: shared.Output,
    na: psf_options.Aperture = None,
    wavelength: psf_options.Wavelength = None,
    refractive_index: psf_options.Index = None,
    pinhole: psf_options.Pinhole = None,
    excitation: psf_options.Excitation = None,
    pixel_size: psf_options.PixelSize = None,
    force: shared.Force = False,
) -> None:
    """Make a PSF from the optics."""
    from nbadmm_torch._cli.psf_optics import from_optics
    from nbadmm_torch._cli.psf_sampling import Sampling
    from nbadmm_torch._files import write_image

    optics = psf_options.Optics.given(na, wavelength, refractive_index, pinhole, excitation)
    if optics is None:
        raise ValueError("give --na, --wavelength and --refractive-index")
    sizes = psf_options.pixel_sizes(pixel_size, "--pixel-size")
    write_image(output, from_optics(optics, Sampling(sizes, None), max(len(sizes), 2))[0], force=force)
