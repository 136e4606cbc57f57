"""Training for TDNet. Its interface is the tdnet-train command; the modules are internal."""

import tdnet  # noqa: F401  (turns ONNX Runtime's telemetry off before anything can load it)
