"""This internal package has the Tucker layer, the quantizer and the entropy coder, on arrays."""
