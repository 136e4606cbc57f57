"""From pixels to bytes and back, on any backend."""
