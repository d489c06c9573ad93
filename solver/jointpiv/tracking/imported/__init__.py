"""Tracks that another program has found: reading them, smoothing them, and fitting the flow as for our own."""
