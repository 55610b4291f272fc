"""Root finding, continuation, linear algebra, and interval arithmetic on CasADi graphs."""
