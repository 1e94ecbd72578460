"""What agents of every family share."""
