"""Model predictive control: one loop of an estimator, a model, an objective and an optimiser."""
