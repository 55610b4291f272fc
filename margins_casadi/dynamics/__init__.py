"""The equations, their equilibria, and their linearisation."""
