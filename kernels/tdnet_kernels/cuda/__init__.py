"""The CUDA twins of the Tucker layer, the entropy coder and the light network's synthesis."""
