"""The solvers that train nothing, and the extrapolation of an answer to continuous time."""
