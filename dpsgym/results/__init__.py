"""Result files, their statistics and standings, and the readers of old formats."""
