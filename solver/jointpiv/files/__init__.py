"""Reading text and finding files as people save and name them, and writing files whole or not at all."""
