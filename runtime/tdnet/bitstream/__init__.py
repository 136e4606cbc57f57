"""These modules pack and unpack a .tdn file, and cut its picture into tiles."""
