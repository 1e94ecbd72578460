"""What agents work out off line from the nominal plant, before they see a reading."""
