"""Numerical methods that know nothing about games.

They approximate matrix-valued functions of time, integrate matrix differential equations, solve
Sylvester and fixed-point equations, and find the long-run behaviour of linear systems.
"""
