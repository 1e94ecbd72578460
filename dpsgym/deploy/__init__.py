"""An agent on a real plant: in Python as a `Controller`, or exported to C or ONNX."""
