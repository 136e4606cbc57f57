"""The Tucker decomposition layer and its quantizer serve NumPy and torch alike."""
