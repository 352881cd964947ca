"""Moves that change several tied sites at once.

1. ``circuit`` writes a log density out as arithmetic on single numbers, and ``updates`` computes
   again only those that a move changes.
2. ``ties`` reads from it the sums and differences of sites that the density depends on.
3. ``proposal`` draws a move that keeps some of those as they are.
4. ``kernel`` accepts such moves by Metropolis's rule, and ``search`` uses them to find a start.
"""
