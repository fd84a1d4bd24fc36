"""Trades at later dates, along the paths of a dynamic model."""
