"""The flow: its spline, its prior, fitting it to particles, and its way out to a grid.

The flow is a displacement between two exposures. Lengths are in voxels, unless a docstring says world units.
"""
