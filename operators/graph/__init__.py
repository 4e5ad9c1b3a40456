"""The adjacency matrix and the Laplacians of a graph."""
