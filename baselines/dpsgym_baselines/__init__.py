"""The baseline agents by family, with their presets, training and reproduction."""
