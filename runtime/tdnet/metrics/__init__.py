"""These measures compare a decoded picture with its original."""
