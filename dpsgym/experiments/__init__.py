"""Running agents: evaluating, tuning, verifying, the leaderboard and data sets."""
