"""Running the graphs in TensorRT: building and keeping engines, and running them."""
