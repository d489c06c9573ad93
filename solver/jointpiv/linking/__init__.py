"""Which images belong to one particle: the votes for a first flow, finding wrong links, and making right ones.

Lengths are in voxels, and intensities in typical peaks.
"""
