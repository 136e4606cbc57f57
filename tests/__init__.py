import os

# Some helpers load ONNX Runtime without the product.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
