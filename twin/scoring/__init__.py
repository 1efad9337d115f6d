"""The scorecard: what the estimator concluded and estimated, held against the truth."""
