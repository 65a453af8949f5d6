"""Time values, calendars and time zones, and the mapping from times to model steps."""
