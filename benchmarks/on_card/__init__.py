"""These are the parts of gpu_check.py, and the bundle for a host with no network."""
