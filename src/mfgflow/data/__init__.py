"""Sampling games, caching their solutions, and serving them as labels."""
