"""From a config to the linear-quadratic standard form, ready for a solver.

As in a compiler, to lower is to translate into a simpler form. This step comes after `exact/` and
`euler/`, since a black box and a multiplicative noise are built from their parts.
"""
