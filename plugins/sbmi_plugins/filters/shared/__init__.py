"""Code that several filters share. It registers no component."""
