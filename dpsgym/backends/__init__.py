"""What runs a `Discretisation`."""
