"""The automatic tuning, which checks a tuning rule on the declared plant and improves on it."""
