"""The paper's tables, rebuilt on our own synthetic recordings with all methods side by side."""
