"""Training for TDNet. Its interface is the tdnet-train command; the modules are internal."""
