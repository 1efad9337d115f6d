"""The control centre's on-line state estimator. It sees the network's data and telemetry, and nothing else."""
