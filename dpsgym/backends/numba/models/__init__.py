"""The cheaper models of a plant that controllers predict with."""
