"""From edges in any shape to pairs of node numbers."""
