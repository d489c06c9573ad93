"""The toolbar's JointPIV Streamlines button: it solves the selected recording, and draws the flow."""

from jointpiv_paraview import button

button.press()
