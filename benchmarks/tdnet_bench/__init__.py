"""Benchmarks beside other codecs. Its interface is the tdnet-bench command."""

import tdnet  # noqa: F401  (turns ONNX Runtime's telemetry off before anything can load it)
