"""Model contracts, formulas, and the tracing of a model into the equations that filters use."""
