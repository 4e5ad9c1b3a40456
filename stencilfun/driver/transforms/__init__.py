"""The transforms that the driver may put between a problem and its method; see `route.py`."""
