"""Judging an affine feedback in an affine game, from its moments and with no sampling."""
