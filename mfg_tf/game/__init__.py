"""The mathematics of a game. It loads TensorFlow only when it is handed a tensor."""
