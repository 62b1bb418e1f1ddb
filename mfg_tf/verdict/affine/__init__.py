"""The verdict on an affine feedback in an affine game, from the moments of the population."""
