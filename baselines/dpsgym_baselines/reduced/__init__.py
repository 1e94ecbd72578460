"""Controllers on reduced models."""
