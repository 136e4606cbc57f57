"""These are the CUDA twins of the Tucker layer, the entropy coder and the light synthesis."""
