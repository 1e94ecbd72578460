"""The baseline agents by family, with their settings, training, tuning and reproduction."""
