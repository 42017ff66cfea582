"""Derivatives of a finished fit."""
