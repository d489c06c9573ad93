"""Which particles there are: the discrete moves that gradients cannot make, and telling tracers from ghosts.

Units are those of `energy`: voxels, and typical peaks. r is the residual's local root mean square.
"""
