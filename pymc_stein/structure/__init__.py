"""From a graph to a factor graph."""
