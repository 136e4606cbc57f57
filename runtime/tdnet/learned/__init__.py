"""The learned layer turns pixels into tile streams and back. Start at interface.py."""
