"""The protocol's sizes, kept apart so that the command line can show them without loading more."""

EPISODES = 50
TRIALS = 30
TUNING_EPISODES = 8
CURVE_EPISODES = 32  # the validation episodes of each point of a learning curve
