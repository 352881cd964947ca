"""From draws to findings. A check changes nothing: `findings.decide` says what follows."""
