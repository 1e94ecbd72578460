"""Plants, agents and functions that several test files share."""
