"""The methods that the paper compares with the joint one. `api.py` lists them by their names."""
