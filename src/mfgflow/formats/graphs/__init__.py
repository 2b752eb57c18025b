"""Reading graphs. Every reader gives `Edges`, and `given` makes a game's edges of those.

`files` tells a file's format, and reads the standard ones. `objects` reads Python's graphs.

No standard says how a plain table holds a graph. What the user says wins, and then what a header
says. A table that can still be read in two ways is refused, with its first rows and the setting
that decides. `tables` asks these questions in turn:

    sheet      Which lines are rows, and which are comments or a title?
    matrices   Is it an adjacency matrix?
    header     Which row names the columns?
    ends       Which two columns hold the ends of an edge?

`weights` and `positions` then choose the numbers of the edges and the coordinates of the nodes.
"""
