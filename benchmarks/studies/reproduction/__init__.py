"""These are the parts of reproduce_paper.py."""
