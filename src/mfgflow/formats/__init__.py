"""Files as such: whole writes, text tables, graphs and arrays. Nothing here knows a game."""
