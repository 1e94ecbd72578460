"""Results as tables for the terminal, spreadsheets and papers, and as the leaderboard's pages."""
