"""Running episodes, result files, statistics, tuning and verifying."""
