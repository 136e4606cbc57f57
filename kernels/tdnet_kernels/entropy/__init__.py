"""CABAC and its context model are wrapped here. The C++ is in kernels/native/entropy."""
