"""The plant between events: an AC power flow that tracks the load."""
