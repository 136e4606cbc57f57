"""What a picture's numbers mean. In a .tdn file an ICC profile says so, or else they are sRGB."""
