"""The truth: loads, the power flow, electromagnetic transients, and the instruments that observe them."""
