"""The built-in games, each one short file on the public interface."""
