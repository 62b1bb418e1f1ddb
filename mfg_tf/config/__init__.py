"""Reading, checking and writing configs. Nothing here imports TensorFlow."""
