"""Learning an equilibrium feedback by training a model on simulated paths of the population.

`planning` chooses a run's settings and does not import TensorFlow. `models` holds the feedback as
Keras models, and `training` fits them. Importing either of those two loads TensorFlow.
"""
