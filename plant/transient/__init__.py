"""The plant around events: three-phase electromagnetic transients by nodal analysis."""
