"""From a config's game to the linear-quadratic standard form.

As in a compiler, to lower is to translate into a simpler form. A game is written either as
equations or as matrices, and both are lowered to the same `Form`.
"""
