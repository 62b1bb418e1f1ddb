"""Newton's method for an equilibrium or a social optimum, along paths of the population's mean."""
