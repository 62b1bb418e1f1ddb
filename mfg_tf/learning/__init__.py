"""Learning an equilibrium feedback by fitting it on simulated paths of the population.

`planning` chooses a run's settings and does not import TensorFlow. `models` holds the feedback as
Keras models, and `training` fits them. Importing either of those two loads TensorFlow.

Start at `training.loop`, which every method shares. Each method then has a module of its own:

- `training.fictitious_play` is *tilted* fictitious play, which reuses one sample of noise with
  Girsanov weights. `training.best_response` is its step.
- `training.newton_step` is Newton's method on the equilibrium conditions.
- `black_box` is fictitious play when the costs can only be observed.
"""
