"""From a file or a PIL image to a Picture. Decoding loads none of this."""
