"""The light network's native decoder takes tile streams to pixels."""
