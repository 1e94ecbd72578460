"""From readings to the state of the whole plant."""
