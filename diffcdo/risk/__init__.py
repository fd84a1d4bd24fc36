"""Sensitivities, as derivatives of `price`."""
