"""Results on their way out: VTK objects and files, tables, and the summary."""
