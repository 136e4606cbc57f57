"""This package holds what travels with the pixels, and the edits that keep it true."""
