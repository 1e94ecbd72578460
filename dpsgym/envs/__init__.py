"""Adapters to Gymnasium and Stable-Baselines3, and rendering."""
