"""Learning how the images were formed from a fit's residual: the PSF, the gains, the noise and the lit domain.

Lengths are in voxels, and intensities in typical peaks.
"""
