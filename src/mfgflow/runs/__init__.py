"""The folders of runs and sweeps, and all that says whether two games or runs are the same.

A game is the same if its `description`, which is its class's name and its fields, and its
`fingerprint`, which is what it computes, are both the same. `identity` adds a run's `settings`, and
the fingerprint of its `recipe`. `earlier_formats` has the checks of what formats 1 and 2 stored.
Other packages ask `edits` whether a game has changed. `choices` records what a run settled.
"""
