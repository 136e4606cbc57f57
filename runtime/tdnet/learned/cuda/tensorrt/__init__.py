"""This package builds, caches and runs TensorRT's engines."""
