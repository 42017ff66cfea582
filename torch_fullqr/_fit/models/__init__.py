"""Bases and offsets, evaluated and differentiated for many curves at once."""
