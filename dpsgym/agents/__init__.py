"""What an agent is, finding and building one, presets, and the policy file."""
