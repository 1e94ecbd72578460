"""One file for each plant, and the catalogue of them."""
