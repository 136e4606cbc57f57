"""The .tdn file: its container, its parts and how it cuts a picture into tiles."""
