"""The road network of Sioux Falls, a standard example of transport research, as a crowded map.

The coordinates are the longitudes and latitudes of its TNTP node file, in ten-thousandths of a
degree from 96.8 W and 43.49 N.
"""

_X = [296, 887, 257, 528, 684, 884, 1066, 886, 688, 686, 532, 199]
_X += [66, 490, 685, 886, 886, 1059, 887, 888, 690, 688, 491, 508]
_Y = [1228, 1158, 830, 737, 740, 976, 738, 723, 586, 553, 541, 539]
_Y += [7, 393, 394, 567, 513, 567, 396, 253, 205, 249, 249, 132]
_ROADS = """1-2 1-3 2-6 3-4 3-12 4-5 4-11 5-6 5-9 6-8 7-8 7-18 8-9 8-16 9-10 10-11 10-15 10-16 10-17
11-12 11-14 12-13 13-24 14-15 14-23 15-19 15-22 16-17 16-18 17-19 18-20 19-20 20-21 20-22 21-22
21-24 22-23 23-24"""

POSITIONS = {str(node): place for node, place in enumerate(zip(_X, _Y, strict=True), 1)}
EDGES = [tuple(road.split("-")) for road in _ROADS.split()]
