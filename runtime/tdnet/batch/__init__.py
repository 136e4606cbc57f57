"""This package converts many files at once."""
