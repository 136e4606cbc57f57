"""This package turns checkpoints into engine folders. Its interface is the tdnet-export command."""

import tdnet  # noqa: F401  (turns ONNX Runtime's telemetry off before anything can load it)
