"""Fitting a network with Lightning, and tracking the fit."""
