"""A comparison with mean-field-tools, which is never a dependency."""
