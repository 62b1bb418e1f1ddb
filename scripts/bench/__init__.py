"""Accuracy, speed and scaling."""
