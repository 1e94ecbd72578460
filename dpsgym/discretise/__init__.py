"""From equations to plain arrays: grids, lowering, the schemes, and the search for a resolution."""
