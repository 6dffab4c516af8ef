"""Matrix lag polynomials: VARMAX, simultaneous equations and error correction."""
