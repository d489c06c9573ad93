"""Self-calibration: whether the cameras agree about the particles, and correcting them if they do not.

A disparity is the offset, in pixels, from where a triangulated particle projects to where its image is.
"""
