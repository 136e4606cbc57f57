"""A picture becomes the bytes of its file here. Start at encode.py."""
