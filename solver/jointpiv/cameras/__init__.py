"""Camera models, their fit to markers, and the one form in which kernels evaluate them all."""
