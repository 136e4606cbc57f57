"""The Tucker decomposition layer and its quantizer, for NumPy and torch alike."""
