"""The discrete moves that gradients cannot make: finding, linking and merging particles, and a first flow."""
