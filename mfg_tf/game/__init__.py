"""The standard form, its Euler steps and its conditions. Only a tensor makes it load TensorFlow."""
