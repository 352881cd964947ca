"""Estimates as the user gets them: labelled, with the reason wherever nothing was gained."""
