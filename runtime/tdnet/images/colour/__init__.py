"""This package says what a picture's numbers mean: an ICC profile does, or they are sRGB."""
