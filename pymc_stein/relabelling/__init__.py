"""Classes that change places between draws: recognise that, and undo it."""
