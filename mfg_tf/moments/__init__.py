"""Moments, steady states and impulse responses of a population that plays a linear feedback."""
