"""The tensorrt and cuda backends, which differ only in what runs the graphs."""
