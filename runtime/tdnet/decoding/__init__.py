"""The bytes of a file become pixels here. Start at decode.py."""
