"""The schemes and the episode in array form, for gradients and for any device."""
