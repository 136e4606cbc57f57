"""CABAC and its context model. The C++ is in kernels/native/entropy."""
