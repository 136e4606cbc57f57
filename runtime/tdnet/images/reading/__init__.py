"""This package makes a Picture of a file or a PIL image. Decoding loads none of it."""
