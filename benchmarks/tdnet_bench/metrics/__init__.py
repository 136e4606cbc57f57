"""Measures of a decoded picture, and the BD-rate between two curves of them."""
