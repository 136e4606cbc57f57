"""Rate and distortion from real files, for TDNet and its peers."""
