"""A model is data: an engine folder and its manifest."""
