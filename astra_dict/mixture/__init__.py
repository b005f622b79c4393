"""Automatic choices, made from the measured data and the prior alone."""
