"""The compiled back end: fast episodes, and the predictions of the MPCs."""
