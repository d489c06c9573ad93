"""Minimising the energy: iPALM, the step of each block, and the divergence-free projection."""
