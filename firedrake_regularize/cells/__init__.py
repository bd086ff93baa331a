"""The array kernel: the cells of one rank, their search tree, bases and nodes."""
