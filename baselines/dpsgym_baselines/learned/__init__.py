"""Learned policies: training them, storing them, and running them without torch."""
