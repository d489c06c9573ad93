"""What was recorded: experiment files, images, and their cleaning."""
