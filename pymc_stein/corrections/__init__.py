"""Build controls, fit them, sum them over the draws, and keep what the checks allow."""
