"""Picks and stations to arrays: identity, epochs, errors and corrections."""
