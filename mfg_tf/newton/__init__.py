"""Newton's method for an affine feedback, along the paths of the population's mean."""
