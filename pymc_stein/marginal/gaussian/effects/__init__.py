"""Gaussian effects: random intercepts and slopes, walks and splines, integrated out exactly.

Given the other variables, their terms of the log density are a constant less half a sum of squares
of residuals, each of which is a line in the effects. That is a sparse least-squares problem.

1. ``planner`` chooses the variables, and ``system`` records their terms on a program's tape.
2. ``linearisation`` reads the residuals off the tape, as ``forms``. This is the proof.
3. ``least_squares`` lays out a sparse factor, which the kernel in ``rotations`` fills.
4. ``block`` gives the integral, draws, ``conditional`` laws and ``leaving_out`` to the package.
"""
