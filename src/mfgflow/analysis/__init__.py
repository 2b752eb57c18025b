"""Metrics, figures and sweep reports."""
