"""The reference plugins. They use only the public API of `sbmi_framework`."""
