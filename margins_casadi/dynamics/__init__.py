"""A problem's equations: their switches, sliding motions and equilibria."""
