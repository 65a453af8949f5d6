"""Plugin hooks, plugin discovery, and parsers for the text forms of components, formulas and models."""
