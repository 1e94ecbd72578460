"""The protocol's sizes, kept apart so that the command line can show them without loading more."""

EPISODES = 50  # the test episodes of each row of the leaderboard
TRIALS = 30  # the settings that a search tries
TUNING_EPISODES = 8  # the episodes of each of those trials
CURVE_EPISODES = 32  # the validation episodes of each point of a learning curve
SWEEP_EPISODES = 20  # at each point of a sweep
