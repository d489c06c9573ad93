"""Walls and bodies: where they are, what they prescribe of the flow, and what they hide from the cameras."""
