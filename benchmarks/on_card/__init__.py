"""The parts of gpu_check.py, and the bundle that takes it to a host with no network."""
