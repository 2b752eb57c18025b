"""Files of games to solve, files of results, and the folders of runs and sweeps."""
