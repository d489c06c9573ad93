"""Fitting the flow to the tracks of many frames at once, under the momentum equation: weak-constraint 4D-Var.

Lengths are in voxels and times in frames.
"""
