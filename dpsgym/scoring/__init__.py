"""Running agents, statistics, result files and reports."""
