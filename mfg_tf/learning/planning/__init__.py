"""Planning a run: choosing the settings that its config leaves open, without loading TensorFlow."""
