"""From the state of the plant to the messages that reach the control centre."""
