"""The rare-event estimator."""
