"""Learning a feedback: `planning` needs no TensorFlow, and `models` and `training` load it."""
