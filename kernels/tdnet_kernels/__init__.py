"""Arrays in, arrays out: the Tucker layer, the quantizer and the entropy coder. Internal."""
