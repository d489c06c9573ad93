"""The energy (the paper's equation 4), term by term, and the steps that lower it over the particles.

Lengths are in voxels, which the cameras see as about one pixel, from the centre of the volume.
Intensities are in units of a typical particle's peak. A view is one camera at one exposure, and
views are numbered `exposure * cameras + camera`.
"""
