"""The light network's decoder in native code, from tile streams to pixels."""
