"""The deep model: six iterations, two of which end in a U-Net that denoises the scene."""
