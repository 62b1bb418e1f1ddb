"""What every other package uses: errors, warnings, array helpers and loading TensorFlow."""
