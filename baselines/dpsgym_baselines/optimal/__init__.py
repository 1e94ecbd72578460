"""Nonlinear MPC with estimation, and the oracle."""
