"""This package adds what Pillow does not report of each format, and mends what it misreads."""
