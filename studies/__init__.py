"""Studies: one question a script. Run ``python -m studies.NAME --out DIR``."""
