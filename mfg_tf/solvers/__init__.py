"""The solvers that need no training, in NumPy and SciPy. The learner starts from them too."""
