"""The language of formulas: parsing, evaluation, exact derivatives, and sorting by degree."""
