"""Episodes: the environment, the vector environment, the SB3 adapter and rendering."""
