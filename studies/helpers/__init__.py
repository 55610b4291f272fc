"""What the studies and the tests import. Nothing here runs as a script.

- Inputs: `library`, `hard_inputs`, `grids`, and the random problems of `known_margins`, which are
  built from `thresholds` and `restatements`.
- Other simulators: `scipy_peer`, `scipy_sensitivity`, `classical_peer`, `andes_peer`, `plain`.
- Rival methods: `rivals`, `bisection_search`, `derivative_free`.
- Output: `common` (the command line, tables and figures) and `traces`.
"""
