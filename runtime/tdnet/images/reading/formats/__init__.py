"""What Pillow does not report of each format, or reads wrongly."""
