"""The light network's synthesis on the device: the twin of kernels/native/synthesis."""
