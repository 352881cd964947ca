"""From a graph to a factor graph, and the kernels that keep one up to date as its sites move."""
