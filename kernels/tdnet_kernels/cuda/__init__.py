"""The CUDA twin of the Tucker layer: its kernels, their compiler and their launcher."""
