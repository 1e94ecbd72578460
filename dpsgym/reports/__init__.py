"""What people read: the leaderboard's pages, tables and plots, and the report on a plant."""
