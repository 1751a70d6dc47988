"""Alignment of streamlines to streamlines (affine), and of images to the diffusion data (ANTs)."""
