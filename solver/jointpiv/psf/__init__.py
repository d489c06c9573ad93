"""Point spread functions: the image that a camera makes of one particle.

A view is one camera at one exposure, numbered `exposure * cameras + camera`. Widths are in pixels.
"""
